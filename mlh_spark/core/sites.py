"""Sites: the Gaussian stand-ins through which the cells reach the filter.

A rule gives every cell a `weight` w and a `pull` t. They replace the cell's log-likelihood by
t·e − w·e²/2, where e = x'(β − β₀) + z'φ and β₀ is the β at which the rule was applied.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from mlh_spark.core.family import Family
from mlh_spark.core.tree import Groups

MAX_PIVOT_MOVE = 2.0  # on the link's scale; Newton's step overshoots beyond about this


@dataclass(frozen=True)
class Sites:
    beta: np.ndarray  # (p,) β₀
    precision: np.ndarray  # (groups,) h = Σ w
    shift: np.ndarray  # (1 + p, groups) a = Σ t, then the columns Σ w x
    gram: np.ndarray  # (1 + p, 1 + p) [[−2 × constant, Σ t x'], [Σ t x, Σ w x x']]
    pivot: np.ndarray | None = None  # (groups,) the z'φ about which a Taylor rule expanded
    shape_score: float = 0.0  # the log-likelihood's derivative in 1 / shape, if the rule gives it
    shape_information: float = 0.0

    def at(self, beta: np.ndarray) -> "Sites":
        """The same quadratic, written about another β₀."""
        if np.array_equal(beta, self.beta):
            return self
        change = np.eye(len(self.gram))
        change[0, 1:] = self.beta - beta
        shift = self.shift.copy()
        shift[0] = change[0] @ self.shift
        return replace(self, beta=beta, shift=shift, gram=change @ self.gram @ change.T)

    def towards(self, other: "Sites", share: float) -> "Sites":
        """Move this share of the way to `other`, which has the same β₀."""
        if share == 1:
            return other
        return replace(
            other,
            precision=self.precision + share * (other.precision - self.precision),
            shift=self.shift + share * (other.shift - self.shift),
            gram=self.gram + share * (other.gram - self.gram),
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


class Rule(Protocol):
    """A way to make sites."""

    @property
    def warm_up(self) -> "tuple[Rule, ...] | None":
        """The rules of the first sweeps from a cold start; None if one sweep is all it needs."""

    def sites(self, inputs: SiteInputs) -> Sites: ...


def gather_sites(groups: Groups, beta: np.ndarray, weight: np.ndarray, pull: np.ndarray) -> Sites:
    """Add the cells' weights and pulls up into sites."""
    patterns, width = groups.fixed.shape
    shift = np.empty((1 + width, len(groups)))
    shift[0], shift[1:] = groups.sum(pull), _weighted_columns(groups, weight)
    gram = np.zeros((1 + width, 1 + width))
    gram[0, 1:] = gram[1:, 0] = np.bincount(groups.pattern, pull, patterns) @ groups.fixed
    gram[1:, 1:] = weighted_gram(groups, weight)
    return Sites(beta, groups.sum(weight), shift, gram)


def _weighted_columns(groups: Groups, weight: np.ndarray) -> np.ndarray:
    """(p, groups) Σ w x, through the table of weights by group and pattern."""
    shape = len(groups), len(groups.fixed)
    if shape[0] * shape[1] <= 8 * len(weight):  # dense enough to spare SciPy's import
        table = np.bincount(groups.group * shape[1] + groups.pattern, weight, shape[0] * shape[1])
        return groups.fixed.T @ table.reshape(shape).T
    from scipy.sparse import csr_array

    return (csr_array((weight, groups.pattern, groups.start), shape=shape) @ groups.fixed).T


def weighted_gram(groups: Groups, weight: np.ndarray) -> np.ndarray:
    """Σ w x x' over the cells."""
    by_pattern = np.bincount(groups.pattern, weight, len(groups.fixed))
    return (groups.fixed.T * by_pattern) @ groups.fixed


@dataclass(frozen=True)
class Exact:
    """Gaussian cells are sites as they stand, in units of the residual variance (equation 3)."""

    warm_up: None = field(default=None, init=False)

    def sites(self, inputs: SiteInputs) -> Sites:
        if inputs.sites is not None:
            return inputs.sites
        groups = inputs.groups
        pull = groups.total - groups.size * groups.predictor(inputs.beta)
        sites = gather_sites(groups, inputs.beta, groups.size, pull)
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
        effect = pivot.take(groups.group)
        weight, residual = self.linearise(inputs, self.family.canonical.mean(predictor + effect))
        sites = gather_sites(groups, inputs.beta, weight, residual + weight * effect)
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
