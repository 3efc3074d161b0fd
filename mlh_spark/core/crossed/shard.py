"""The work on one shard: whole top-level subtrees of the main tree, with their groups.

A sweep visits every shard twice, in `begin_sweep` and `end_sweep`. Between them conjugate
gradients need only the shard's `Coupling`. Each visit is sent vectors over the other trees' nodes,
and returns sums that add up over the shards.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mlh_spark.core.crossed.columns import Smoother, cross, outer, part
from mlh_spark.core.crossed.dense import BLOCK, Steps
from mlh_spark.core.crossed.incidence import Beliefs, Incidence
from mlh_spark.core.crossed.nodes import NodeFilter, NodePosteriors, NodeTrees
from mlh_spark.core.crossed.probes import Probes, ProbeSquares
from mlh_spark.core.crossed.skewness import correction, seen_shares, skewness_sums
from mlh_spark.core.sites import Marginal, SiteInputs, Sites
from mlh_spark.core.sweep import Point, SiteUpdate, SweepTotals
from mlh_spark.core.tree import Groups


@dataclass(frozen=True)
class CrossedShard:
    groups: Groups
    incidence: Incidence
    nodes: NodeTrees  # of the main tree
    leaves: tuple[int, ...]  # the number of each tree's last level, the main tree's first
    group_keys: np.ndarray  # hashes of what each group and node is, which seed the probes
    node_keys: np.ndarray


@dataclass(frozen=True)
class Coupling:
    """How the other trees' effects x act on each other, with the main tree integrated out."""

    incidence: Incidence
    precision: np.ndarray  # (groups,) h
    smoother: Smoother  # of the main tree, given x

    def response(
        self, x: np.ndarray, pulls: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The main tree's means and residuals given x. It overwrites the nodes' own `pulls`."""
        pulls = self.incidence.zeros(True, x.shape[2]) if pulls is None else pulls
        self.incidence.subtract_at_main(pulls, self.precision, x)
        return self.smoother(pulls)

    def product(self, x: np.ndarray) -> np.ndarray:
        """C x."""
        return self.incidence.at_others(self.precision, x, self.response(x)[0])


class ShardState(NamedTuple):
    """What a shard keeps from one visit to the next."""

    sites: Sites
    beliefs: Beliefs
    coupling: Coupling
    pulls: np.ndarray  # (nodes, q, 1 + p) the sites' shifts, added up by the main tree's nodes
    alone: np.ndarray  # (nodes, q, q) their precisions likewise
    probe_residual: np.ndarray | None  # (nodes, q, probes) ρ*_alone
    marginal: Marginal | None
    move: np.ndarray | None  # (2, groups) the last change of the marginals


class _Additive:
    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(None if mine is None else mine + theirs for mine, theirs in pairs))


class SweepStart(NamedTuple):
    point: Point
    update: SiteUpdate | None
    covariance: np.ndarray | None  # (q, q, n) of the other trees' nodes, by belief propagation
    x: np.ndarray  # (n, q, 1 + p + probes) a first guess; for a probe, less its true effects
    probes: Probes | None
    steps: Steps | None  # of the exact solver, or of a coarse space
    shifts: np.ndarray | None  # (n, q, m) W of `Shifts`


@dataclass(frozen=True)
class StartSums(_Additive):
    """Over the other trees' nodes, but for the last two."""

    precision: np.ndarray  # (n, q, q) of the h_k
    alone: np.ndarray  # (n, q, q) of h
    pulls: np.ndarray  # (n, q, 1 + p + probes) of the shifts, and of each probe's √h ε
    explained: np.ndarray  # (n, q, 1 + p + probes) of h u, at the first guess
    dense: np.ndarray | None  # S of the `steps`
    coupled: np.ndarray | None  # (n, q, m) CW of the `shifts`
    gram: np.ndarray  # the sites' own, less what the main tree explains at the first guess
    log_determinant: float  # of the main tree given the others


class SweepEnd(NamedTuple):
    point: Point
    covariance: np.ndarray
    x: np.ndarray  # (n, q, 1 + p) the solution
    spread: np.ndarray | None  # (n, q, D) the probes' errors, or the exact solver's square root
    marginals: bool  # whether the rule needs them


@dataclass(frozen=True)
class EndSums(_Additive):
    """The main tree's statistics. The traces are (levels, q, q) sums of leverages."""

    totals: SweepTotals  # without `gram` and `trace`, and with Bethe's log determinant
    precision: np.ndarray  # (n, q, q) of the other trees' h_k
    believed_trace: np.ndarray
    alone_trace: np.ndarray | None  # with the exact solver, the exact trace
    probes: ProbeSquares | None
    skewness: np.ndarray | None  # (2, n) of the other trees' nodes


def begin_sweep(
    request: SweepStart, shard: CrossedShard, old: ShardState | None
) -> tuple[ShardState, StartSums]:
    """Renew the sites, and find how far the first guess is from the solution."""
    point, update, covariance, x, probes, steps, shifts = request
    incidence, marginal = shard.incidence, old.marginal if old else None
    sites = old.sites.at(point.beta) if old else None
    if update is not None:
        prior = np.sum(point.gammas, axis=0)
        inputs = SiteInputs(shard.groups, point.beta, prior, sites, marginal, update.damping)
        sites = update.rule.sites(inputs)
    assert sites is not None, "the first sweep makes sites"
    h = np.ascontiguousarray(sites.precision)
    beliefs = old.beliefs if old else Beliefs(*np.zeros((2, *incidence.places.shape)))
    _, believed = _propagate(shard, beliefs, h, point, covariance)

    alone = NodeFilter(shard.nodes, incidence.precisions(True, h), point)
    coupling, width = Coupling(incidence, h, alone.smoother), len(sites.shift)
    own, pulls = incidence.sums(sites.shift)
    guess = part(x, slice(width))
    mean, _ = coupling.response(guess, own.copy())
    explained, probe_residual = incidence.at_others(h, guess, mean), None
    if probes is not None:
        bits, guess = probes.bits(shard.group_keys), part(x, slice(width, None))
        data, noise = incidence.signed_sums(np.sqrt(h), bits, probes.size)
        truth = probes.effects(shard.nodes, shard.node_keys, point)
        data += alone.weighted(truth)
        error, probe_residual = coupling.smoother(data)
        error += coupling.response(guess)[0] - truth
        pulls = np.concatenate([pulls, noise], axis=2)
        explained = np.concatenate([explained, incidence.at_others(h, guess, error)], axis=2)

    dense = steps.projected(coupling.product) if steps else None
    coupled = None if shifts is None else coupling.product(shifts)
    move, gram = old.move if old else None, sites.gram - cross(own, mean)
    state = ShardState(
        sites, beliefs, coupling, own, alone.precision, probe_residual, marginal, move
    )
    others = incidence.precisions(False, h)
    return state, StartSums(
        believed, others, pulls, explained, dense, coupled, gram, alone.log_determinant
    )


def end_sweep(
    request: SweepEnd, shard: CrossedShard, state: ShardState | None
) -> tuple[ShardState, EndSums]:
    """Smooth the main tree at the solution, and add up the statistics."""
    assert state is not None
    point, covariance, x, spread, _ = request
    incidence, sites, beliefs, coupling = (
        shard.incidence,
        state.sites,
        state.beliefs,
        state.coupling,
    )
    h, nodes = coupling.precision, shard.nodes
    believed, precision = _propagate(shard, beliefs, h, point, covariance, scoring=True)
    guess = part(x, slice(point.columns))
    mean, residual = coupling.response(guess, part(state.pulls, slice(point.columns)))
    variance, bethe = _believed_variances(beliefs, h)

    alone_trace, probes = None, None
    if spread is not None:
        alone = NodeFilter(nodes, state.alone, point)
        alone_trace = nodes.level_sums(alone.leverage, point)
        if state.probe_residual is not None:
            gap = coupling.response(spread)[1]
            squares = (nodes.level_squares(a, point) for a in (state.probe_residual + gap, gap))
            probes = ProbeSquares(*squares)
        else:
            variance = incidence.main_variances(alone.covariance)
            for columns in _blocks(spread):
                means, gap = coupling.response(columns)
                alone_trace -= nodes.level_squares(gap, point).sum(axis=-1)
                if request.marginals:
                    incidence.add_squares(variance, columns, means)

    totals = replace(
        SweepTotals.zero(point),
        log_determinant=believed.log_determinant + bethe,
        squares=nodes.score_squares(residual, point),
        information=believed.information,
        shape_score=sites.shape_score,
        shape_information=sites.shape_information,
    )
    if request.marginals:
        effect = incidence.effects(part(guess, slice(1)), part(mean, slice(1)))[:, 0]
        state, totals = _with_marginals(state, Marginal(effect, np.maximum(variance, 0)), totals)
    skewness = None
    if sites.skewness is not None:
        trees = enumerate(zip(shard.leaves, seen_shares(beliefs, h), strict=True))
        own, *others = (
            skewness_sums(incidence, tree, leaves, point, share, sites.skewness)
            for tree, (leaves, share) in trees
        )
        totals, skewness = with_skewness(totals, believed, own), np.add.reduce(others)
    trace = nodes.level_sums(believed.leverage, point)
    return state, EndSums(totals, precision, trace, alone_trace, probes, skewness)


def with_skewness(totals: SweepTotals, believed: NodeFilter, sums: np.ndarray) -> SweepTotals:
    """Add the correction for some trees' leaves."""
    value, squares = correction(believed, sums)
    totals.squares[:, 0, 0] += squares
    totals.gram[0, 0] -= 2 * value
    return totals


class NodeRequest(NamedTuple):
    point: Point
    x: np.ndarray  # (n, q, 1 + p) the other trees' means
    spread: np.ndarray  # (n, q, D) a square root of their covariance
    draws: np.ndarray | None  # a narrower one to be saved, if that is too wide


def main_posteriors(request: NodeRequest, shard: CrossedShard, state: ShardState) -> NodePosteriors:
    """The main tree's nodes: their posterior given the other trees, averaged over those."""
    coupling, alone = state.coupling, NodeFilter(shard.nodes, state.alone, request.point)
    own, covariance, leverage, means = alone.covariance, alone.covariance, alone.leverage, []
    for columns in _blocks(request.spread):
        mean, gap = coupling.response(columns)
        covariance += outer(mean)
        leverage -= outer(gap)
        means += [mean] if request.draws is None else []
    if request.draws is not None:
        means = [coupling.response(columns)[0] for columns in _blocks(request.draws)]
    draws = np.concatenate([shard.incidence.zeros(True, 0), *means], axis=2)
    mean, residual = coupling.response(request.x, state.pulls.copy())
    return NodePosteriors(mean, residual, covariance, leverage, own, draws)


def _propagate(
    shard: CrossedShard,
    beliefs: Beliefs,
    h: np.ndarray,
    point: Point,
    covariance: np.ndarray | None,
    scoring: bool = False,
) -> tuple[NodeFilter, np.ndarray]:
    """A round of belief propagation: the main tree's filter, and the other trees' precisions."""
    incidence = shard.incidence
    if covariance is not None:
        incidence.renew_cavities(False, covariance, beliefs)
    believed = NodeFilter(shard.nodes, incidence.precisions(True, h, beliefs), point, scoring)
    incidence.renew_cavities(True, believed.covariance, beliefs)
    return believed, incidence.precisions(False, h, beliefs)


def _believed_variances(beliefs: Beliefs, h: np.ndarray) -> tuple[np.ndarray, float]:
    """Each group's variance, and the groups' part of Bethe's log determinant."""
    trees = beliefs.cavity.shape[1]
    cavity, overlap = beliefs.cavity @ np.ones(trees), 1 + beliefs.seen * beliefs.cavity
    ratio = 1 + h * cavity
    variance = cavity / ratio
    for tree in range(trees):
        ratio /= overlap[:, tree]
    return variance, float(np.log(ratio).sum())


def _with_marginals(
    state: ShardState, new: Marginal, totals: SweepTotals
) -> tuple[ShardState, SweepTotals]:
    """A move is scaled by √h: it then bounds the change of the gradient, in standard errors."""
    if (old := state.marginal) is None:
        return state._replace(marginal=new), totals
    move = np.array([new.mean - old.mean, (new.variance - old.variance) / 2])
    move *= np.sqrt(state.coupling.precision)
    recoil = 0.0 if state.move is None else float(np.vdot(move, state.move))
    totals = replace(totals, movement=float(np.vdot(move, move)), recoil=recoil)
    return state._replace(marginal=new, move=move), totals


def _blocks(columns: np.ndarray) -> Iterator[np.ndarray]:
    return (part(columns, slice(at, at + BLOCK)) for at in range(0, columns.shape[2], BLOCK))
