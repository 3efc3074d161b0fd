"""Sweeps of a model with several trees: u = Σ_k z'φ_k(the group's node in tree k).

The main tree is integrated out exactly by the filter, shard by shard. What is left is a Gaussian
over the other trees' nodes, which this class holds. How it is treated is the `Accuracy`:

| accuracy | means               | the groups' variances | the score's traces |
| -------- | ------------------- | --------------------- | ------------------ |
| ROUGH    | conjugate gradients | belief propagation    | belief propagation |
| PROBED   | conjugate gradients | belief propagation    | probes             |
| EXACT    | a dense factor      | that factor           | that factor        |

In belief propagation each tree sees the others as independent noise. That misses how far the
trees' nodes are confounded, so its traces only bring a search near.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from mlh_spark.core.convergence import SiteIteration, SweepRequest
from mlh_spark.core.crossed.columns import cross, outer
from mlh_spark.core.crossed.dense import DenseSolution, Steps
from mlh_spark.core.crossed.incidence import signs
from mlh_spark.core.crossed.iterative import IterativeSolver, Means, ProbeResults, Tolerances
from mlh_spark.core.crossed.nodes import (
    NodeFilter,
    NodePosteriors,
    NodeTrees,
    parameters_of,
    traces,
)
from mlh_spark.core.crossed.preconditioner import CoarseSpace
from mlh_spark.core.crossed.probes import Probes, ProbeSquares
from mlh_spark.core.crossed.shard import (
    CrossedShard,
    EndSums,
    NodeRequest,
    ShardState,
    StartSums,
    SweepEnd,
    SweepStart,
    begin_sweep,
    end_sweep,
    with_skewness,
)
from mlh_spark.core.crossed.shifts import Shifts
from mlh_spark.core.sites import Exact
from mlh_spark.core.sweep import Point, SiteUpdate, SweepTotals

T = TypeVar("T")
Visit = Callable[[CrossedShard, ShardState | None], tuple[ShardState, T]]

LEAST_PROBES = 16
DRAW_VALUES = 2**20  # of the node table's draws, unless that leaves fewer than LEAST_PROBES each
CONVERGED = 0.05  # how far all the nodes together may be from convergence, in posterior sd
TIGHTEST = 1e-7  # of a solve, in standard errors
# The relative error of the information for β where it is reported, and where it only steers.
REPORTED_ERROR, STEERING_ERROR = 1e-6, 0.03


class Accuracy(Enum):
    ROUGH, PROBED, EXACT = range(3)


class Shards(Protocol):
    """The shards with their states, wherever a plan keeps them. Each call is one pass."""

    def visit(self, function: Visit[T], size: int, cold: bool = False) -> T:
        """Replace each shard's state, from none if `cold`, and add up results of `size` bytes."""

    def product(self, x: np.ndarray) -> np.ndarray:
        """The sum of each state's `coupling.product(x)`."""


class CrossedSolver(SiteIteration):
    def __init__(
        self,
        shards: Shards,
        nodes: NodeTrees,
        keys: np.ndarray,
        groups: int,
        noise: tuple[float, float],
    ) -> None:
        """`nodes` are the other trees', with hashes `keys`. See `Tolerances` for `noise`."""
        super().__init__()
        self.shards, self.nodes, self.groups = shards, nodes, groups
        self.accuracy, self.full_accuracy = Accuracy.ROUGH, Accuracy.EXACT
        self.probes, self.iterative = Probes(LEAST_PROBES, 0), IterativeSolver(shards.product)
        self.sweeps = 0
        self.draws = 0  # how many each node got from `posteriors`
        #: (d, probes) each probe's trace less that of belief propagation, in the last sweep
        self.corrections = np.zeros((0, 0))
        #: the other trees' mean precision from the data over that from the prior, likewise
        self.signal_to_noise = 0.0
        self._keys, self._noise = keys, noise
        self._tolerances = Tolerances(1.0, STEERING_ERROR, None)
        self._precision: np.ndarray | None = None  # (n, q, q) Σ z h_k z'
        self._solution: tuple[Means, DenseSolution | ProbeResults | None] | None = None
        self._converged: SweepRequest | None = None  # the last, if it left a state fit to be saved

    @property
    def passes(self) -> int:
        """Over the shards, so far."""
        return 2 * self.sweeps + self.iterative.gradients.iterations

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        tolerance, rule, error = max(request.tolerance, TIGHTEST), request.rule, STEERING_ERROR
        if reported := request.point.all_columns or getattr(rule, "observed_information", False):
            error = float(np.clip(tolerance**2 / 4, REPORTED_ERROR, STEERING_ERROR))
        noise = self._noise if isinstance(rule, Exact) else None
        self._tolerances, self._converged = Tolerances(tolerance, error, noise), None
        with np.errstate(all="ignore"):  # a wild trial point gives NaN, and the search steps back
            totals = super().converge_sites(request)
        assert self._solution
        totals = replace(totals, remaining=totals.remaining + self._solution[0].error)
        if reported and self.accuracy is self.full_accuracy and totals.remaining < CONVERGED**2:
            self._converged = request
        return totals

    def converge_for_nodes(self, request: SweepRequest) -> None:
        """Make the state fit for `posteriors`, unless the last request has done so."""
        self.accuracy, last = self.full_accuracy, self._converged
        if last and not request.restart and type(last.rule) is type(request.rule):
            old, new = last.point, request.point
            if np.array_equal(old.beta, new.beta) and np.array_equal(old.gammas, new.gammas):
                return
        self.converge_sites(request)

    def sweep(self, point: Point, update: SiteUpdate | None, cold: bool) -> SweepTotals:
        if cold:
            self._precision = None
            self.iterative.forget()
        self.sweeps, self._solution = self.sweeps + 1, None
        accuracy = self.accuracy if np.any(point.gammas) else Accuracy.ROUGH  # exact at Γ = 0
        # A sweep without an update only brings the marginals to a new point.
        probes = self.probes if accuracy is Accuracy.PROBED and update else None
        exact = accuracy is Accuracy.EXACT
        steps = (Steps if exact else self.iterative.wanted_steps)(self.nodes, point)
        truth = np.zeros((len(self.nodes), len(point.gammas[0]), 1 + len(point.beta)))
        if probes:
            truth = np.concatenate([truth, probes.effects(self.nodes, self._keys, point)], axis=2)

        guess, covariance, shifts = (np.zeros_like(truth), np.zeros_like(truth)), None, None
        if self._precision is not None:
            before = NodeFilter(self.nodes, self._precision, point)
            covariance = before.covariance
            guess = guess if exact else self.iterative.first_guess(before, truth)
            shifts = None if exact else Shifts.of(before)
        self.iterative.shifts = shifts
        shifted = shifts.effects if shifts and shifts.effects.size else None
        start = SweepStart(point, update, covariance, guess[0] - truth, probes, steps, shifted)
        size = 3 * truth.nbytes + (8 * steps.count**2 if steps else 0)
        first = self.shards.visit(partial(begin_sweep, start), size, cold)

        believed = NodeFilter(self.nodes, first.precision, point)
        if steps and exact:
            self._solution = means, dense = _solve_densely(steps, first, point)
            spread: np.ndarray | None = dense.spread
        else:
            if steps and first.dense is not None:
                self.iterative.coarse = CoarseSpace(steps, first.dense)
            solved = self.iterative.solve(guess, truth, first, believed, self._tolerances)
            self._solution = means, probed = solved
            spread = probed.errors if probed else None
        marginals = bool(self.rule and self.rule.warm_up)
        end = SweepEnd(point, believed.covariance, means.mean, spread, marginals)
        last = self.shards.visit(partial(end_sweep, end), 3 * first.precision.nbytes)
        self._precision = last.precision
        return self._totals(point, first, last)

    def posteriors(self, point: Point, all_nodes: int) -> tuple[NodePosteriors, NodeRequest]:
        """The other trees' nodes after the last sweep, and the request for the main tree's."""
        assert self._solution and self.accuracy is not Accuracy.ROUGH
        (means, joint), draws, terms = self._solution, None, len(point.gammas[0])
        if isinstance(joint, DenseSolution):
            spread, leverage = joint.spread, joint.leverage
            covariance, most = outer(spread), max(DRAW_VALUES // (all_nodes * terms), LEAST_PROBES)
            if spread.shape[2] > most:  # random mixtures of the columns have the same covariance
                keys = np.arange(spread.shape[2], dtype=np.uint64)
                mixing = signs(self.probes._replace(size=most).bits(keys), most) / np.sqrt(most)
                draws = (spread.reshape(-1, len(keys)) @ mixing).reshape(-1, terms, most)
        elif joint:
            count = joint.errors.shape[2]
            spread = joint.errors / np.sqrt(count)
            covariance = joint.alone.covariance + outer(joint.mean_gap) / count
            leverage = joint.alone.leverage - outer(joint.residual_gap) / count
        else:  # no level has any variance
            spread = means.mean[..., :0]
            covariance = leverage = outer(spread)
        kept = spread if draws is None else draws
        own, self.draws = np.zeros_like(covariance), kept.shape[2]
        others = NodePosteriors(means.mean, means.residual, covariance, leverage, own, kept)
        return others, NodeRequest(point, means.mean, spread, draws)

    def _totals(self, point: Point, first: StartSums, last: EndSums) -> SweepTotals:
        assert self._solution
        (means, joint), nodes = self._solution, self.nodes
        believed = NodeFilter(nodes, last.precision, point, scoring=True)
        rough = traces(point, last.believed_trace + nodes.level_sums(believed.leverage, point))
        trace, log_determinant = rough, last.totals.log_determinant + believed.log_determinant
        if self.iterative.shifts and first.coupled is not None:
            log_determinant += self.iterative.shifts.log_determinant(first.coupled, believed)
        if isinstance(joint, DenseSolution):
            trace = traces(point, last.alone_trace + nodes.level_sums(joint.leverage, point))
            log_determinant = first.log_determinant + joint.log_determinant
        elif joint:
            assert last.probes
            own = (
                nodes.level_squares(each, point) for each in (joint.residual, joint.residual_gap)
            )
            alone = last.alone_trace + nodes.level_sums(joint.alone.leverage, point)
            by_probe = (last.probes + ProbeSquares(*own)).traces(point, alone)
            trace, self.corrections = by_probe.mean(axis=1), by_probe - rough[:, None]
            prior = np.sum([point.gammas[level.number] for level in nodes.levels], axis=0)
            self.signal_to_noise = float(np.vdot(last.precision.mean(axis=0), prior))
        shares = _trace_shares(point, trace, rough)
        totals = replace(
            last.totals,
            gram=last.totals.gram + means.gram,
            log_determinant=log_determinant,
            squares=last.totals.squares + nodes.score_squares(means.residual, point),
            trace=trace,
            information=(last.totals.information + believed.information) * np.outer(shares, shares),
        )
        return totals if last.skewness is None else with_skewness(totals, believed, last.skewness)


def _solve_densely(steps: Steps, sums: StartSums, point: Point) -> tuple[Means, DenseSolution]:
    assert sums.dense is not None
    dense, pulls = DenseSolution(steps, sums.dense, point), sums.pulls - sums.explained
    mean, residual = dense.solve(pulls)
    gram = sums.gram - cross(pulls, mean)
    return Means(mean, residual, (gram + gram.T) / 2), dense


def _trace_shares(point: Point, trace: np.ndarray, rough: np.ndarray) -> np.ndarray:
    """(d,) each level's leverages over belief propagation's. Its information is their square."""
    shares = np.ones(len(trace))
    for number, basis in enumerate(point.bases):
        own, diagonal = parameters_of(point, number), np.einsum("aii->a", basis)
        if rough[own] @ diagonal > 0:
            shares[own] = np.clip(trace[own] @ diagonal / (rough[own] @ diagonal), 0.1, 2)
    return shares
