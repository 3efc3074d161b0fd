"""A sweep of a tree: renew the sites, filter up, smooth down, and add up the statistics.

Every plan runs these functions. They differ only in which levels and nodes one `Tree` holds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlh_spark.core.filter import (
    Evidence,
    Filtered,
    Posterior,
    Smoothed,
    filter_level,
    score_level,
    smooth_level,
)
from mlh_spark.core.sensitivities import SensitivityCut
from mlh_spark.core.sites import Marginal, Rule, SiteInputs, Sites
from mlh_spark.core.stacks import product, sandwich, sum_by
from mlh_spark.core.tree import Level, Tree


@dataclass(frozen=True)
class Point:
    """The parameters of a sweep. The lists have an entry for each depth, the root's first."""

    beta: np.ndarray  # (p,)
    gammas: list[np.ndarray]  # (q, q) Γ; zero for the root
    bases: list[np.ndarray]  # (d, q, q) dΓ/dθ of that level's variance parameters
    all_columns: bool = False  # smooth the fixed-effect columns as well as the response
    cut: SensitivityCut | None = None  # for a node table: which sensitivities to keep short

    @property
    def columns(self) -> int:
        return 1 + len(self.beta) if self.all_columns else 1

    def parameters_above(self, depth: int) -> int:
        return sum(len(basis) for basis in self.bases[:depth])


class SiteUpdate(NamedTuple):
    rule: Rule
    damping: float = 1.0


@dataclass(frozen=True)
class SweepTotals:
    """Statistics that add up over levels and over parts of the tree.

    With the effects integrated out and δ a change of β, the sites' log-likelihood is
    −((1, −δ)' gram (1, −δ) + log_determinant) / 2.
    """

    gram: np.ndarray  # (1 + p, 1 + p); gram[1:, 1:] δ = gram[0, 1:] are the normal equations
    log_determinant: float
    squares: np.ndarray  # (d, c, c) see `filter.Score`
    trace: np.ndarray  # (d,)
    information: np.ndarray  # (d, d) the upper triangle counts
    movement: float  # Σ squared change of the posteriors in this sweep, in their own sd
    recoil: float  # the same sum for the product of this sweep's change with the last one's
    remaining: float = 0.0  # the movement that further sweeps are expected to add
    shape_score: float = 0.0  # see `Sites`
    shape_information: float = 0.0

    def __add__(self, other: "SweepTotals") -> "SweepTotals":
        return SweepTotals(
            **{name: value + vars(other)[name] for name, value in vars(self).items()}
        )

    @staticmethod
    def zero(point: Point) -> "SweepTotals":
        width, count = 1 + len(point.beta), point.parameters_above(len(point.bases))
        squares = np.zeros((count, point.columns, point.columns))
        information = np.zeros((count, count))
        return SweepTotals(
            np.zeros((width, width)), 0.0, squares, np.zeros(count), information, 0, 0
        )


class LevelState(NamedTuple):
    """What a level keeps from one sweep to the next."""

    sites: Sites | None = None
    marginal: Marginal | None = None
    move: np.ndarray | None = None  # (2, groups) the last change of the marginals


class SweepResult(NamedTuple):
    warm: list[LevelState]
    smoothed: list[Smoothed]
    totals: SweepTotals


def update_sites(
    tree: Tree,
    warm: list[LevelState] | None,
    point: Point,
    how: SiteUpdate | None,
    columns: bool = True,
) -> list[LevelState]:
    """Write the sites about the point's β, and make them anew if a rule is given."""
    renewed = []
    for level, state in zip(tree.levels, warm or [LevelState()] * len(tree.levels), strict=True):
        if len(level.groups):
            sites = state.sites and state.sites.at(point.beta)
            if how is not None:
                prior = np.sum(point.gammas[: level.depth + 1], axis=0)
                inputs = SiteInputs(
                    level.groups, point.beta, prior, sites, state.marginal, how.damping, columns
                )
                sites = how.rule.sites(inputs)
            state = state._replace(sites=sites)
        renewed.append(state)
    return renewed


def filter_up(
    tree: Tree, warm: list[LevelState], point: Point, below: Evidence | None = None
) -> list[Filtered]:
    """Filter from the tree's last level to its first. `below` is the children's summed messages."""
    filtered: list[Filtered] = []
    for place in reversed(range(len(tree.levels))):
        level = tree.levels[place]
        if filtered:
            below = filtered[0].message.summed(tree.levels[place + 1].parent, len(level))
        evidence = _evidence(level, warm[place].sites, below, point)
        gamma, basis = point.gammas[level.depth], point.bases[level.depth]
        filtered.insert(0, filter_level(evidence, gamma, basis))
    return filtered


def smooth_down(
    tree: Tree,
    warm: list[LevelState],
    point: Point,
    filtered: list[Filtered],
    above: Posterior | None = None,
) -> SweepResult:
    """Smooth from the tree's first level to its last. `above` is the parents' posterior."""
    above = above or root_posterior(point)
    states, levels, totals = [], [], SweepTotals.zero(point)
    for level, state, upward in zip(tree.levels, warm, filtered, strict=True):
        smoothed = smooth_level(upward, point.gammas[level.depth], above.take(level.parent))
        above = smoothed.posterior
        totals += _statistics(level, point, upward, smoothed)
        if state.sites is not None:
            marginal = _marginal(level, above)
            move = _move(state.marginal, marginal)
            totals = replace(
                totals,
                gram=totals.gram + state.sites.gram,
                movement=totals.movement + _inner(move, move),
                recoil=totals.recoil + _inner(move, state.move),
                shape_score=totals.shape_score + state.sites.shape_score,
                shape_information=totals.shape_information + state.sites.shape_information,
            )
            state = LevelState(state.sites, marginal, move)
        states.append(state)
        levels.append(smoothed)
    return SweepResult(states, levels, totals)


def root_posterior(point: Point) -> Posterior:
    """The root's effect is exactly 0."""
    terms = len(point.gammas[0])
    return Posterior(np.zeros((terms, point.columns, 1)), np.zeros((terms, terms, 1)))


def _evidence(level: Level, sites: Sites | None, below: Evidence | None, point: Point) -> Evidence:
    """Each node's own sites times its children's messages."""
    terms, nodes = len(point.gammas[0]), len(level)
    if sites is None:
        precision = np.zeros((terms, terms, nodes))
        shift = np.zeros((terms, 1 + len(point.beta), nodes))
    else:
        precision, shift = sites.precision[None, None], sites.shift[None]
        node, direction = level.groups.node, level.groups.direction
        if direction is not None:
            precision = direction[:, None] * direction * precision
            shift = direction[:, None] * shift
        if direction is not None or len(node) < nodes:
            precision, shift = sum_by(node, precision, nodes), sum_by(node, shift, nodes)
    if below is not None:
        return Evidence(precision + below.precision, shift + below.shift, below.sensitivity)
    lower = point.parameters_above(len(point.bases)) - point.parameters_above(level.depth + 1)
    return Evidence(precision, shift, np.zeros((lower, terms, terms, nodes)))


def _statistics(level: Level, point: Point, filtered: Filtered, smoothed: Smoothed) -> SweepTotals:
    totals = SweepTotals.zero(point)
    basis = point.bases[level.depth]
    score = score_level(filtered, smoothed, basis)
    first = point.parameters_above(level.depth)
    own = slice(first, first + len(basis))
    totals.squares[own], totals.trace[own] = score.squares, score.trace
    totals.information[own, first:] = score.information
    return replace(totals, gram=-filtered.explained, log_determinant=filtered.log_determinant)


def _marginal(level: Level, posterior: Posterior) -> Marginal:
    node, direction = level.groups.node, level.groups.direction
    mean, covariance = posterior.mean[:, :1], posterior.covariance
    if direction is not None or len(node) < len(level):
        mean, covariance = Posterior(mean, covariance).take(node)
    if direction is not None:
        mean, covariance = product(direction[None], mean), sandwich(direction[None], covariance)
    return Marginal(mean[0, 0], np.maximum(covariance[0, 0], 0))


def _move(old: Marginal | None, new: Marginal) -> np.ndarray | None:
    """The change of each marginal, scaled so that its square is twice the KL divergence."""
    if old is None:
        return None
    variance = np.maximum(old.variance, new.variance) + 1e-14
    spread = (new.variance - old.variance) / (np.sqrt(2) * variance)
    return np.array([(new.mean - old.mean) / np.sqrt(variance), spread])


def _inner(left: np.ndarray | None, right: np.ndarray | None) -> float:
    return 0.0 if left is None or right is None else float(np.vdot(left, right))
