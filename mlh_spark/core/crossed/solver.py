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
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mlh_spark.core.convergence import SiteIteration, SweepRequest
from mlh_spark.core.crossed.columns import cross, outer, part
from mlh_spark.core.crossed.conjugate_gradients import ConjugateGradients, Iterate
from mlh_spark.core.crossed.dense import DenseSolution, Steps
from mlh_spark.core.crossed.incidence import signs
from mlh_spark.core.crossed.nodes import (
    NodeFilter,
    NodePosteriors,
    NodeTrees,
    parameters_of,
    traces,
)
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
from mlh_spark.core.sites import Exact
from mlh_spark.core.sweep import Point, SiteUpdate, SweepTotals

T = TypeVar("T")
Visit = Callable[[CrossedShard, ShardState | None], tuple[ShardState, T]]

LEAST_PROBES = 16
DRAW_VALUES = 2**20  # of the node table's draws, unless that leaves fewer than LEAST_PROBES each
AT_REST = 0.05  # how far all the nodes together may be from their rest, in posterior sd
TIGHTEST = 1e-7  # of a solve, in standard errors
# A fixed column's e'Ae, over the least information for β. It is that information's relative error.
COLUMN_ERROR, STEERING_ERROR = 1e-6, 0.03  # where it is reported, and where it only steers
PROBE_ERROR = 0.1  # of a probe's solve, in standard errors; its own randomness is about 1


class Accuracy(Enum):
    ROUGH, PROBED, EXACT = range(3)


class Shards(Protocol):
    """The shards with their states, wherever a plan keeps them. Each call is one pass."""

    def visit(self, function: Visit[T], size: int, cold: bool = False) -> T:
        """Replace each shard's state, from none if `cold`, and add up results of `size` bytes."""

    def product(self, x: np.ndarray) -> np.ndarray:
        """The sum of each state's `coupling.product(x)`."""


class _Solution(NamedTuple):
    """The other trees' nodes after a sweep."""

    mean: np.ndarray  # (n, q, 1 + p)
    residual: np.ndarray
    gram: np.ndarray
    error: float = 0.0  # e'Ae of the response's column, in squared standard errors
    dense: DenseSolution | None = None
    alone: NodeFilter | None = None  # the rest is of the probes
    errors: np.ndarray | None = None  # each one's estimate less its true effects
    mean_gap: np.ndarray | None = None  # its estimate less that of its tree alone
    residual_gap: np.ndarray | None = None
    probe_residual: np.ndarray | None = None


class CrossedSolver(SiteIteration):
    def __init__(
        self,
        shards: Shards,
        nodes: NodeTrees,
        keys: np.ndarray,
        groups: int,
        noise: tuple[float, float],
    ) -> None:
        """`nodes` are the other trees', with hashes `keys`. `noise` is a Gaussian response's sum
        of squares within cells, and its number of rows."""
        super().__init__()
        self.shards, self.nodes, self.groups = shards, nodes, groups
        self._keys, self._noise = keys, noise
        self.accuracy, self.full_accuracy = Accuracy.ROUGH, Accuracy.EXACT
        self.probes, self.gradients, self.sweeps = Probes(LEAST_PROBES, 0), ConjugateGradients(), 0
        #: (d, probes) each probe's trace less that of belief propagation, in the last sweep
        self.corrections = np.zeros((0, 0))
        self.draws = 0  # how many each node got from `posteriors`
        self._tolerance, self._column_error = 1.0, STEERING_ERROR
        self._last: tuple[SweepRequest, Accuracy, SweepTotals] | None = None
        self._precision: np.ndarray | None = None  # (n, q, q) Σ z h_k z'
        self._evidence: tuple[np.ndarray, np.ndarray] | None = None  # β, and K⁻¹x + Hx there
        self._solution: _Solution | None = None

    @property
    def passes(self) -> int:
        """Over the shards, so far."""
        return 2 * self.sweeps + self.gradients.iterations

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        point, self._tolerance = request.point, max(request.tolerance, TIGHTEST)
        self._column_error = STEERING_ERROR
        if point.all_columns or getattr(request.rule, "observed_information", False):
            self._column_error = float(
                np.clip(self._tolerance**2 / 100, COLUMN_ERROR, STEERING_ERROR)
            )
        self._last = None
        with np.errstate(all="ignore"):  # a wild trial point gives NaN, and the search steps back
            totals = super().converge_sites(request)
        assert self._solution
        totals = replace(totals, remaining=totals.remaining + self._solution.error)
        self._last = request, self.accuracy, totals
        return totals

    def bring_to_rest(self, request: SweepRequest) -> None:
        """Make the state fit for `posteriors`, unless the last request has done so."""
        self.accuracy = self.full_accuracy
        if self._last and not request.restart and self._column_error < STEERING_ERROR:
            (last, accuracy, totals), point = self._last, request.point
            pairs = (last.point.beta, point.beta), (last.point.gammas, point.gammas)
            same = accuracy is self.accuracy and all(np.array_equal(*pair) for pair in pairs)
            if same and type(last.rule) is type(request.rule) and totals.remaining < AT_REST**2:
                return
        self.converge_sites(request)

    def sweep(self, point: Point, update: SiteUpdate | None, cold: bool) -> SweepTotals:
        if cold:
            self._precision = self._evidence = None
        self.sweeps += 1
        accuracy = self.accuracy if np.any(point.gammas) else Accuracy.ROUGH  # exact at Γ = 0
        probes = self.probes if accuracy is Accuracy.PROBED and update else None
        steps = Steps(self.nodes, point) if accuracy is Accuracy.EXACT else None
        truth = np.zeros((len(self.nodes), len(point.gammas[0]), 1 + len(point.beta)))
        if probes:
            truth = np.concatenate([truth, probes.effects(self.nodes, self._keys, point)], axis=2)

        x, dual, covariance = np.zeros_like(truth), np.zeros_like(truth), None
        if self._precision is not None:
            before = NodeFilter(self.nodes, self._precision, point)
            covariance = before.covariance
            if steps is None:
                x, dual = self._first_guess(before, truth)
        start = SweepStart(point, update, covariance, x - truth, probes, steps)
        size = 3 * x.nbytes + (8 * steps.count**2 if steps else 0)
        sums = self.shards.visit(partial(begin_sweep, start), size, cold)

        believed = NodeFilter(self.nodes, sums.precision, point)
        if steps is None:
            state = Iterate(x, dual, sums.pulls - sums.explained - dual)
            solution = self._iterate(state, truth, sums, believed)
        else:
            solution = _solve_densely(steps, sums, point)
        spread = solution.dense.spread if solution.dense else solution.errors
        marginals = bool(self.rule and self.rule.warm_up)
        end = SweepEnd(point, believed.covariance, solution.mean, spread, marginals)
        last = self.shards.visit(partial(end_sweep, end), 3 * sums.precision.nbytes)
        self._precision, self._solution = last.precision, solution
        return self._totals(point, solution, sums, last)

    def posteriors(self, point: Point, all_nodes: int) -> tuple[NodePosteriors, NodeRequest]:
        """The other trees' nodes after the last sweep, and the request for the main tree's."""
        solution = self._solution
        assert solution and self.accuracy is not Accuracy.ROUGH
        draws, terms = None, solution.mean.shape[1]
        if solution.dense:
            spread, leverage = solution.dense.spread, solution.dense.leverage
            covariance, most = outer(spread), max(DRAW_VALUES // (all_nodes * terms), LEAST_PROBES)
            if spread.shape[2] > most:
                keys = np.arange(spread.shape[2], dtype=np.uint64)
                mixing = signs(self.probes._replace(size=most).bits(keys), most) / np.sqrt(most)
                draws = (spread.reshape(-1, len(keys)) @ mixing).reshape(-1, terms, most)
        elif solution.alone:
            assert solution.errors is not None
            assert solution.mean_gap is not None and solution.residual_gap is not None
            spread = solution.errors / np.sqrt(self.probes.size)
            covariance = solution.alone.covariance + outer(solution.mean_gap) / self.probes.size
            leverage = solution.alone.leverage - outer(solution.residual_gap) / self.probes.size
        else:  # no level has any variance
            spread = solution.mean[..., :0]
            covariance = leverage = outer(spread)
        kept = spread if draws is None else draws
        own, self.draws = np.zeros_like(covariance), kept.shape[2]
        others = NodePosteriors(solution.mean, solution.residual, covariance, leverage, own, kept)
        return others, NodeRequest(point, solution.mean, spread, draws)

    def _first_guess(self, before: NodeFilter, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Smooth again, at the new parameters, what the last solution said about each node."""
        evidence = before.weighted(truth)
        if self._evidence is not None:
            beta, old = self._evidence
            kept, width = min(old.shape[2], truth.shape[2]), 1 + len(beta)
            evidence[..., :kept] += old[..., :kept]
            evidence[..., 0] -= old[..., 1:width] @ (before.point.beta - beta)
        x, _ = before.smoother(evidence.copy())
        return x, evidence - before.weighted(x)

    def _iterate(
        self, state: Iterate, truth: np.ndarray, sums: StartSums, believed: NodeFilter
    ) -> _Solution:
        point, data = believed.point, slice(len(sums.gram))
        first_x, first_residual = part(state.x, data), part(state.residual, data)
        first_gram = sums.gram - cross(sums.pulls[..., data], first_x)
        first_gram -= cross(first_x, first_residual)

        def gram() -> np.ndarray:
            """Its error is the product of two columns' errors."""
            change = part(state.x, data) - first_x
            found = (
                first_gram
                - cross(first_residual, change)
                - cross(change, state.residual[..., data])
            )
            return (found + found.T) / 2

        allowed, now = np.full(truth.shape[2], np.inf), first_gram
        errors, unit = np.zeros(len(allowed)), 1.0
        while np.isfinite(now).all():  # the limits follow the solution, so check them again
            unit, limits = self._limits(now, len(allowed))
            if (allowed < 2 * limits).all():
                break
            allowed = limits
            errors = self.gradients.solve(self.shards.product, believed, state, allowed)
            now = gram()
        evidence = state.dual + state.residual + believed.weighted(state.x)
        kept = evidence - believed.weighted(truth)
        if self._evidence and self._evidence[1].shape[2] > kept.shape[2]:  # this had no probes
            kept = np.concatenate([kept, self._evidence[1][..., kept.shape[2] :]], axis=2)
        self._evidence = point.beta, kept
        _, residual = believed.smoother(evidence)
        solution = _Solution(part(state.x, data), part(residual, data), now, errors[0] / unit)
        if truth.shape[2] == data.stop:
            return solution

        probes, alone = slice(data.stop, None), NodeFilter(self.nodes, sums.alone, point)
        x, truth, residual = (part(each, probes) for each in (state.x, truth, residual))
        alone_mean, alone_residual = alone.smoother(alone.weighted(truth) + sums.pulls[..., probes])
        return solution._replace(
            alone=alone,
            errors=x - truth,
            mean_gap=x - alone_mean,
            residual_gap=residual - alone_residual,
            probe_residual=residual,
        )

    def _limits(self, gram: np.ndarray, columns: int) -> tuple[float, np.ndarray]:
        """The response's variance in the sites' units, and the e'Ae that each column may keep."""
        scatter, rows = self._noise
        unit = (scatter + gram[0, 0]) / rows if isinstance(self.rule, Exact) else 1.0
        unit, tolerance = max(unit, 1e-30), self._tolerance
        least = np.linalg.eigvalsh(gram[1:, 1:]).min(initial=np.inf)
        limits = np.full(columns, max(PROBE_ERROR, min(tolerance, 1.0)) ** 2)
        limits[1 : len(gram)] = max(least, 1e-30) * self._column_error
        limits[0] = unit * min(tolerance, 3) ** 2 / 4
        return unit, limits

    def _totals(
        self, point: Point, solution: _Solution, first: StartSums, last: EndSums
    ) -> SweepTotals:
        believed, nodes = NodeFilter(self.nodes, last.precision, point, scoring=True), self.nodes
        trace = traces(point, last.believed_trace + nodes.level_sums(believed.leverage, point))
        log_determinant = last.totals.log_determinant + believed.log_determinant
        information, rough = last.totals.information + believed.information, trace
        if solution.dense:
            exact = last.alone_trace + nodes.level_sums(solution.dense.leverage, point)
            trace = traces(point, exact)
            log_determinant = first.log_determinant + solution.dense.log_determinant
        elif solution.alone:
            assert last.probes and solution.probe_residual is not None
            assert solution.residual_gap is not None
            own = solution.probe_residual, solution.residual_gap
            squares = last.probes + ProbeSquares(*(nodes.level_squares(a, point) for a in own))
            alone = last.alone_trace + nodes.level_sums(solution.alone.leverage, point)
            self.corrections = squares.traces(point, alone) - trace[:, None]
            trace = trace + self.corrections.mean(axis=1)
        # The information is about the sum of the squared leverages, so it errs as their sum does.
        for number, basis in enumerate(point.bases):
            own, size = parameters_of(point, number), np.einsum("aii->a", basis)
            if rough[own] @ size > 0:
                share = np.clip(trace[own] @ size / (rough[own] @ size), 0.1, 2)
                information[own] *= share
                information[:, own] *= share
        totals = replace(
            last.totals,
            gram=last.totals.gram + solution.gram,
            log_determinant=log_determinant,
            squares=last.totals.squares + nodes.score_squares(solution.residual, point),
            trace=trace,
            information=information,
        )
        return totals if last.skewness is None else with_skewness(totals, believed, last.skewness)


def _solve_densely(steps: Steps, sums: StartSums, point: Point) -> _Solution:
    assert sums.dense is not None
    dense, pulls = DenseSolution(steps, sums.dense, point), sums.pulls - sums.explained
    mean, residual = dense.solve(pulls)
    gram = sums.gram - cross(pulls, mean)
    return _Solution(mean, residual, (gram + gram.T) / 2, dense=dense)
