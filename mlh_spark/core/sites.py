"""Sites: the Gaussian stand-ins through which the cells reach the filter.

A rule gives every cell a `weight` w and a `pull` t. They replace the cell's log-likelihood by
t·e − w·e²/2, where e = x'(β − β₀) + z'φ and β₀ is the β at which the rule was applied.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from mlh_spark.core.coded_matrix import CodedMatrix
from mlh_spark.core.family import Family
from mlh_spark.core.tree import Groups

MAX_PIVOT_MOVE = 2.0  # on the link's scale; Newton's step overshoots beyond about this
FEW_COLUMNS = 16  # summed one by one in less time than SciPy's import takes


class CellTerms(NamedTuple):
    """What the sites' fixed-effect columns are made of."""

    groups: Groups
    weight: np.ndarray  # (cells,) w
    pull: np.ndarray  # (cells,) t
    curvature: np.ndarray | float = 0.0  # (p, p) a correction to Σ w x x'


@dataclass(frozen=True)
class Sites:
    """With `cells`, `shift` and `gram` stop after the response; `with_columns` adds the rest."""

    beta: np.ndarray  # (p,) β₀
    precision: np.ndarray  # (groups,) h = Σ w
    shift: np.ndarray  # (1 + p, groups) a = Σ t, then the columns Σ w x
    gram: np.ndarray  # (1 + p, 1 + p) [[−2 × constant, Σ t x'], [Σ t x, Σ w x x']]
    pivot: np.ndarray | None = None  # (groups,) the z'φ about which a Taylor rule expanded
    shape_score: float = 0.0  # the log-likelihood's derivative in 1 / shape, if the rule gives it
    shape_information: float = 0.0
    skewness: np.ndarray | None = None  # (groups,) κ₃ / (Var u)³ of the tilted density, if asked
    cells: CellTerms | None = None

    def with_columns(self) -> "Sites":
        if self.cells is None:
            return self
        groups, weight, pull, curvature = self.cells
        gram = np.empty((1 + len(self.beta), 1 + len(self.beta)))
        by_pattern = np.bincount(groups.pattern, pull, len(groups.fixed))
        gram[0, 0], gram[1:, 1:] = self.gram[0, 0], weighted_gram(groups, weight) + curvature
        gram[0, 1:] = gram[1:, 0] = by_pattern @ groups.fixed
        shift = np.concatenate([self.shift, _weighted_columns(groups, weight)])
        return replace(self, shift=shift, gram=gram, cells=None)

    def at(self, beta: np.ndarray) -> "Sites":
        """The same quadratic, written about another β₀."""
        if np.array_equal(beta, self.beta):
            return self
        if self.cells is not None:
            groups, weight, pull, _ = self.cells
            rise = (groups.fixed @ (beta - self.beta)).take(groups.pattern)
            cells = self.cells._replace(pull=pull - weight * rise)
            shift, gram = groups.sum(cells.pull)[None], self.gram - (pull + cells.pull) @ rise
            return replace(self, beta=beta, shift=shift, gram=gram, cells=cells)
        change = np.eye(len(self.gram))
        change[0, 1:] = self.beta - beta
        shift = self.shift.copy()
        shift[0] = change[0] @ self.shift
        return replace(self, beta=beta, shift=shift, gram=change @ self.gram @ change.T)

    def towards(self, other: "Sites", share: float) -> "Sites":
        """Move this share of the way to `other`, which has the same β₀."""
        if share == 1:
            return other
        if self.cells is None or other.cells is None:
            old, new, cells = self.with_columns(), other.with_columns(), None
        else:
            old, new = self, other
            weight = self.cells.weight + share * (other.cells.weight - self.cells.weight)
            pull = self.cells.pull + share * (other.cells.pull - self.cells.pull)
            curvature = (1 - share) * self.cells.curvature + share * other.cells.curvature
            cells = CellTerms(other.cells.groups, weight, pull, curvature)
        return replace(
            new,
            precision=old.precision + share * (new.precision - old.precision),
            shift=old.shift + share * (new.shift - old.shift),
            gram=old.gram + share * (new.gram - old.gram),
            cells=cells,
        )


class Marginal(NamedTuple):
    """The posterior of each group's z'φ."""

    mean: np.ndarray
    variance: np.ndarray


class SiteInputs(NamedTuple):
    """What a rule may look at. `sites` and `marginal` are None in the first sweep."""

    groups: Groups
    beta: np.ndarray
    prior: np.ndarray  # (q, q) the prior covariance of φ on this level: the sum of Γ down to it
    sites: Sites | None  # written about `beta`
    marginal: Marginal | None
    damping: float
    columns: bool = True  # if false, the rule may leave the columns to `Sites.with_columns`


class Rule(Protocol):
    """A way to make sites."""

    @property
    def warm_up(self) -> "tuple[Rule, ...] | None":
        """The rules of the first sweeps from a cold start; None if one sweep is all it needs."""

    def sites(self, inputs: SiteInputs) -> Sites: ...


def gather_sites(inputs: SiteInputs, cells: CellTerms) -> Sites:
    """Add the cells' weights and pulls up into sites."""
    precision, shift = cells.groups.sum(cells.weight), cells.groups.sum(cells.pull)[None]
    sites = Sites(inputs.beta, precision, shift, np.zeros((1, 1)), cells=cells)
    return sites.with_columns() if inputs.columns else sites


def _weighted_columns(groups: Groups, weight: np.ndarray) -> np.ndarray:
    """(p, groups) Σ w x, as a rule through the table of weights by group and pattern."""
    if isinstance(groups.fixed, CodedMatrix):
        return groups.fixed.group_sums(groups.group, len(groups), groups.pattern, weight)
    shape = len(groups), len(groups.fixed)
    if shape[0] * shape[1] <= 8 * len(weight):
        table = np.bincount(groups.group * shape[1] + groups.pattern, weight, shape[0] * shape[1])
        return groups.fixed.T @ table.reshape(shape).T
    if groups.fixed.shape[1] <= FEW_COLUMNS:
        sums = [groups.sum(weight * column.take(groups.pattern)) for column in groups.fixed.T]
        return np.reshape(sums, (len(sums), len(groups)))
    from scipy.sparse import csr_array

    return (csr_array((weight, groups.pattern, groups.start), shape=shape) @ groups.fixed).T


def weighted_gram(groups: Groups, weight: np.ndarray) -> np.ndarray:
    """Σ w x x' over the cells."""
    by_pattern = np.bincount(groups.pattern, weight, len(groups.fixed))
    if isinstance(groups.fixed, CodedMatrix):
        return groups.fixed.gram(by_pattern)
    return (groups.fixed.T * by_pattern) @ groups.fixed


@dataclass(frozen=True)
class Exact:
    """Gaussian cells are sites as they stand, in units of the residual variance (equation 3)."""

    warm_up: None = field(default=None, init=False)

    def sites(self, inputs: SiteInputs) -> Sites:
        if inputs.sites is not None:
            return inputs.sites.with_columns() if inputs.columns else inputs.sites
        groups = inputs.groups
        pull = groups.total - groups.size * groups.predictor(inputs.beta)
        sites = gather_sites(inputs, CellTerms(groups, groups.size, pull))
        sites.gram[0, 0] = np.divide(pull, groups.size, out=0 * pull, where=groups.size > 0) @ pull
        return sites


@dataclass(frozen=True)
class Taylor:
    """Expand each cell's log-likelihood about the posterior mode (equations 18 to 21)."""

    family: Family

    @property
    def warm_up(self) -> tuple[Rule, ...]:
        return (self,)

    def sites(self, inputs: SiteInputs) -> Sites:
        groups = self.family.canonical_groups(inputs.groups)
        inputs, predictor = inputs._replace(groups=groups), groups.predictor(inputs.beta)
        pivot = self.pivot(inputs, predictor)
        effect = groups.per_cell(pivot)
        weight, residual = self.linearise(inputs, self.family.canonical.mean(predictor + effect))
        sites = gather_sites(inputs, CellTerms(groups, weight, residual + weight * effect))
        return replace(sites, pivot=pivot)

    def linearise(self, inputs: SiteInputs, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's weight, and its weighted working residual, given its mean at the pivot."""
        groups, form = inputs.groups, self.family.canonical
        return groups.size * form.variance(mean), groups.total - groups.size * mean

    def pivot(self, inputs: SiteInputs, predictor: np.ndarray) -> np.ndarray:
        groups, sites, marginal = inputs.groups, inputs.sites, inputs.marginal
        if sites is None or marginal is None:
            form, size = self.family.canonical, groups.sum(groups.size)
            expected = groups.sum(groups.size * form.mean(predictor))
            return form.rough_shift(groups.sum(groups.total), expected, size)
        if sites.pivot is None:
            return marginal.mean
        move = np.clip(marginal.mean - sites.pivot, -MAX_PIVOT_MOVE, MAX_PIVOT_MOVE)
        return sites.pivot + inputs.damping * move
