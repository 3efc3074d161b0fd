"""Newton steps for x = (β, θ) that keep every covariance positive semi-definite."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlh_spark.core.sweep import SweepTotals
from mlh_spark.methods.layout import Layout, units

# The length of a last step, in standard errors. What is left after it is far shorter.
LOOSEST_GOAL, TIGHTEST_GOAL = 5e-3, 2e-5
LAST_STEP = 1e-4  # and on the link's scale, where that lies between those two
UNBOUNDED = 100.0  # a standard error on the link's scale that means "no finite estimate"
FIRST_RADIUS = 3.0


class Derivatives(NamedTuple):
    """The objective about one x."""

    value: float  # NaN where the equations are no function's gradient
    gradient: np.ndarray
    information: np.ndarray  # a positive definite stand-in for minus the Hessian
    noise: float = 0.0  # about how far off the gradient may be, in standard errors
    rounding: float = 0.0  # about how far off the value may be


Evaluate = Callable[[np.ndarray, float], Derivatives]
"""From x and the noise that is allowed."""


class SearchResult(NamedTuple):
    x: np.ndarray
    slope: Derivatives
    goal: float
    converged: bool
    steps: list[float]  # the length of each step, in standard errors


@dataclass
class Space:
    """Where x may go. x is some free coefficients, then θ."""

    layout: Layout
    reach: np.ndarray | None = None  # the most a unit of each coefficient moves a linear predictor
    level: int = logging.INFO  # of the progress messages
    radius: float | np.ndarray = FIRST_RADIUS
    heading: np.ndarray | None = None  # the last step of β
    least_goal: float = 0.0  # where a shorter last step is not worth its cost

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = len(x) - len(self.layout)
        return x[:free], x[free:]

    def project(self, x: np.ndarray) -> np.ndarray:
        beta, theta = self.split(x)
        return np.concatenate([beta, self.layout.project(theta)])

    def target(self, x: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The admissible point that maximises the quadratic model about x."""
        covariance = inverse(hessian)
        best = x + covariance @ gradient
        free = len(x) - len(self.layout)
        theta = best[free:]
        if all(np.linalg.eigvalsh(matrix)[0] >= 0 for matrix in self.layout.matrices(theta)):
            return best
        precision = inverse(covariance[free:, free:])
        nearest = self._nearest(theta, precision, x[free:])
        beta = best[:free] + covariance[:free, free:] @ precision @ (nearest - theta)
        return np.concatenate([beta, nearest])

    def _nearest(self, wanted: np.ndarray, metric: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Minimise the distance to `wanted` by accelerated projected gradient steps."""
        back = self._balanced(metric)
        wanted, start = np.linalg.solve(back, np.column_stack([wanted, start])).T
        metric = back.T @ metric @ back
        stiffness = np.linalg.eigvalsh(metric)[-1]
        theta, ahead, run = start, start, 0
        for _ in range(5_000):
            moved = self.layout.project(ahead + metric @ (wanted - ahead) / stiffness)
            correction, change, way = moved - ahead, moved - theta, moved - start
            if correction @ correction < 1e-16 + 1e-14 * way @ metric @ way:
                break
            run = run + 1 if correction @ change > 0 else 0
            theta, ahead = moved, moved + run / (run + 3) * change
        return back @ moved

    def _balanced(self, metric: np.ndarray) -> np.ndarray:
        """A map Θ → TΘT' of each block, from coordinates where its metric is near the identity.

        Such a map keeps a matrix positive semi-definite, and keeps its rank.
        """
        back = np.zeros_like(metric)
        for block, span in self.layout.spans():
            basis = units(len(block.terms))
            side = np.einsum("ab,aik,bjk->ij", metric[span, span], basis, basis)
            half = np.linalg.inv(root(side / np.sqrt(np.trace(side)))).T
            back[span, span] = np.einsum("aij,bij->ab", basis, half @ basis @ half.T)
        return back

    def extents(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """A step's length in β on the link's scale, and in θ relative to the variances."""
        if self.reach is None:
            return np.zeros(2)
        (beta_step, theta_step), (_, theta) = self.split(step), self.split(x)
        relative = np.abs(theta_step).max() / (np.abs(theta).max() + 0.5)
        return np.array([(np.abs(beta_step) * self.reach).max(initial=0), relative])

    def trusted_share(self, x: np.ndarray, step: np.ndarray) -> float:
        """How much of a step to take where the likelihood is far from quadratic.

        β and θ each have a radius, which doubles whenever it binds, so a distant answer costs few
        extra steps. A step that turns β back shows an overshoot, and restores its first radius.
        """
        beta_step, last = self.split(step)[0], self.heading
        if last is not None and beta_step @ last < 0:
            self.radius = np.minimum(self.radius, [FIRST_RADIUS, np.inf])
        self.heading = beta_step
        excess = self.extents(x, step) / self.radius
        if not excess.max() > 1:
            return 1.0
        self.radius = self.radius * np.where(excess == excess.max(), 2, 1)
        return float(1 / excess.max())

    def inner_share(self, x: np.ndarray, target: np.ndarray) -> float:
        """Stop short of a variance of 0 while far off: with rich data that is hard to leave."""
        ranks = (len(self.layout.interior(self.split(point)[1])) for point in (x, target))
        return 0.9 if next(ranks) > next(ranks) else 1.0

    def goal(self, hessian: np.ndarray) -> float:
        """The length of a last step, in standard errors."""
        return max(self._goal(hessian), self.least_goal)

    def _goal(self, hessian: np.ndarray) -> float:
        """Converge in standard errors, and further where one standard error is a long way."""
        if self.reach is None:
            return TIGHTEST_GOAL
        errors = np.sqrt(np.diag(inverse(hessian)))
        errors[: len(self.reach)] *= self.reach
        if errors[: len(self.reach)].max(initial=0) > UNBOUNDED:
            return 0.1 / UNBOUNDED  # such a coefficient is always 1 / (its error) from the end
        return float(np.clip(LAST_STEP / errors.max(), TIGHTEST_GOAL, LOOSEST_GOAL))


def variance_information(totals: SweepTotals) -> np.ndarray:
    return np.triu(totals.information) + np.triu(totals.information, 1).T


def joint_information(totals: SweepTotals) -> np.ndarray:
    """The weighted normal equations for β beside the information for θ."""
    p, d = len(totals.gram) - 1, len(totals.trace)
    between = np.zeros((p, d))
    return np.block([[totals.gram[1:, 1:], between], [between.T, variance_information(totals)]])


def root(matrix: np.ndarray) -> np.ndarray:
    """The Cholesky factor, after the least ridge that rounding makes necessary."""
    ridge = np.diag(np.abs(np.diag(matrix)) + 1e-30)
    for share in (0, *np.logspace(-14, 2, 9)):
        try:
            return np.linalg.cholesky(matrix + share * ridge)
        except np.linalg.LinAlgError:
            continue
    raise FloatingPointError("the information matrix is not finite")


def inverse(matrix: np.ndarray) -> np.ndarray:
    half = np.linalg.inv(root(matrix))
    return half.T @ half
