"""The iterative solver: the other trees' means by conjugate gradients, from warm starts.

The columns are the response, the p fixed-effect columns, and any probes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlh_spark.core.crossed.columns import cross, part
from mlh_spark.core.crossed.conjugate_gradients import ConjugateGradients, Iterate
from mlh_spark.core.crossed.dense import Steps
from mlh_spark.core.crossed.nodes import NodeFilter, NodeTrees
from mlh_spark.core.crossed.preconditioner import CoarseSpace, coarse_steps, preconditioner
from mlh_spark.core.crossed.shard import StartSums
from mlh_spark.core.crossed.shifts import Shifts
from mlh_spark.core.sweep import Point

SLOW = 14  # iterations of one solve, from which a coarse space pays
PROBE_TOLERANCE = 0.1  # of a probe's solve, in standard errors; its own randomness is about 1


class Means(NamedTuple):
    """The other trees' nodes after a sweep."""

    mean: np.ndarray  # (n, q, 1 + p)
    residual: np.ndarray
    gram: np.ndarray  # see `SweepTotals`
    error: float = 0.0  # e'Ae of the response's column, in squared standard errors


class ProbeResults(NamedTuple):
    """Of the other trees' nodes, each (n, q, probes) but the first."""

    alone: NodeFilter
    errors: np.ndarray  # a probe's estimate less its true effects
    residual: np.ndarray  # ρ*
    mean_gap: np.ndarray  # its estimate less that of the node's tree alone
    residual_gap: np.ndarray  # ρ* − ρ*_alone


class Tolerances(NamedTuple):
    response: float  # in standard errors
    columns: float  # a fixed column's e'Ae over the least information for β: its relative error
    noise: tuple[float, float] | None  # a Gaussian's sum of squares within cells, and its rows

    def limits(self, gram: np.ndarray, columns: int) -> tuple[float, np.ndarray]:
        """The response's variance in the sites' units, and the e'Ae that each column may keep."""
        unit = max((self.noise[0] + gram[0, 0]) / self.noise[1], 1e-30) if self.noise else 1.0
        least = np.linalg.eigvalsh(gram[1:, 1:]).min(initial=np.inf)
        limits = np.full(columns, np.clip(self.response, PROBE_TOLERANCE, 1) ** 2, float)
        limits[1 : len(gram)] = max(least, 1e-30) * self.columns
        limits[0] = unit * min(self.response, 3) ** 2 / 4
        return unit, limits


class IterativeSolver:
    def __init__(self, operator: Callable[[np.ndarray], np.ndarray]) -> None:
        """`operator` is C of `conjugate_gradients`."""
        self.operator, self.gradients = operator, ConjugateGradients()
        #: β, and K⁻¹x + Hx at the last solution: what the data said about each node
        self.evidence: tuple[np.ndarray, np.ndarray] | None = None
        self.coarse: CoarseSpace | None = None
        self.shifts: Shifts | None = None  # of the present sweep
        self._slow = False  # whether the last solve was

    def forget(self) -> None:
        self.evidence, self.coarse, self._slow = None, None, False

    def wanted_steps(self, nodes: NodeTrees, point: Point) -> Steps | None:
        """A coarse space whose precision the next sweep should find, after a slow solve."""
        return coarse_steps(nodes, point) if self._slow else None

    def first_guess(self, before: NodeFilter, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and K⁻¹x, by smoothing the last solution's evidence at the new parameters.

        `truth` has the probes' true effects, and zeros in the columns of the data.
        """
        evidence = before.weighted(truth)
        if self.evidence is not None:
            beta, old = self.evidence
            kept, width = min(old.shape[2], truth.shape[2]), 1 + len(beta)
            evidence[..., :kept] += old[..., :kept]
            evidence[..., 0] -= old[..., 1:width] @ (before.point.beta - beta)
        x, _ = before.smoother(evidence.copy())
        return x, evidence - before.weighted(x)

    def solve(
        self,
        guess: tuple[np.ndarray, np.ndarray],
        truth: np.ndarray,
        sums: StartSums,
        believed: NodeFilter,
        tolerances: Tolerances,
    ) -> tuple[Means, ProbeResults | None]:
        state = Iterate(*guess, sums.pulls - sums.explained - guess[1])
        before = self.gradients.iterations
        gram, error = self._converge(state, sums, believed, tolerances)
        self._slow = self.gradients.iterations - before > SLOW
        evidence = state.dual + state.residual + believed.weighted(state.x)
        self._keep(believed.point.beta, evidence - believed.weighted(truth))
        _, residual = believed.smoother(evidence)
        data, probes = slice(len(gram)), slice(len(gram), None)
        means = Means(part(state.x, data), part(residual, data), gram, error)
        if truth.shape[2] == len(gram):
            return means, None

        alone = NodeFilter(believed.nodes, sums.alone, believed.point)
        x, truth, residual = (part(each, probes) for each in (state.x, truth, residual))
        alone_mean, alone_residual = alone.smoother(alone.weighted(truth) + sums.pulls[..., probes])
        gaps = x - alone_mean, residual - alone_residual
        return means, ProbeResults(alone, x - truth, residual, *gaps)

    def _converge(
        self, state: Iterate, sums: StartSums, believed: NodeFilter, tolerances: Tolerances
    ) -> tuple[np.ndarray, float]:
        """The gram matrix, in a form whose error is the product of two columns' errors."""
        data = slice(len(sums.gram))
        first_x, first_residual = part(state.x, data), part(state.residual, data)
        first = sums.gram - cross(sums.pulls[..., data], first_x) - cross(first_x, first_residual)
        gram, error, allowed = first, 0.0, np.full(state.x.shape[2], np.inf)
        smooth = preconditioner(believed, self.coarse)
        if self.shifts and sums.coupled is not None:
            smooth = self.shifts.deflated(smooth, sums.coupled)
        while np.isfinite(gram).all():  # the limits follow the solution, so check them again
            unit, limits = tolerances.limits(gram, len(allowed))
            if not (allowed >= 2 * limits).any():
                break
            allowed = limits
            error = self.gradients.solve(self.operator, smooth, state, allowed)[0] / unit
            change = part(state.x, data) - first_x
            gram = first - cross(first_residual, change) - cross(change, state.residual[..., data])
        return (gram + gram.T) / 2, error

    def _keep(self, beta: np.ndarray, evidence: np.ndarray) -> None:
        """A sweep without probes leaves theirs as it was."""
        if self.evidence is not None:
            evidence = np.concatenate([evidence, self.evidence[1][..., evidence.shape[2] :]], 2)
        self.evidence = beta, evidence
