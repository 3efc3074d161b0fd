"""Methods `reml` and `ml` for a Gaussian response: the exact likelihood and its exact gradient.

With θ = Γ / V, β and V have closed forms, and the search is over θ alone. One sweep gives
−2 log L = f (1 + log 2π V) + log |I + ΓH| [+ log |X'V⁻¹X| if restricted], where V is the
generalised sum of squares over f = n [− p] degrees of freedom. If a row's variance is V / w,
it weighs w in H and in the squares, and −2 log L has the further term −Σ log w.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.sites import Exact
from mlh_spark.core.sweep import SweepTotals
from mlh_spark.errors import InputError
from mlh_spark.methods.problem import Estimate, Parameters, Problem
from mlh_spark.methods.satterthwaite import SMALL_MODEL, VarianceSlopes, degrees_of_freedom
from mlh_spark.methods.steps import Derivatives, SearchResult, Space, inverse, variance_information

SCORING_ROUNDS = 5
NO_RESIDUAL = (
    "the model fits the response exactly, so the residual variance cannot be estimated; "
    "remove the term or level that determines the response"
)


class ProfiledFit(NamedTuple):
    """The best β for one θ."""

    totals: SweepTotals
    beta: np.ndarray
    covariance: np.ndarray  # of β, in units of V
    residual: float  # the generalised sum of squares
    squares: np.ndarray  # (d,) minus its gradient in θ


class GaussianLikelihood:
    def __init__(self, problem: Problem, restricted: bool) -> None:
        self.problem, self.restricted = problem, restricted
        self.rows = problem.gaussian_rows
        self.freedom = self.rows - restricted * len(problem.flat)
        # Sums of squares about the least-squares fit lose no digits to a large mean or trend.
        self.origin, self._fresh = problem.flat, False
        least_squares = self._profile(np.zeros(len(problem.layout)))
        self.origin, self._fresh = least_squares.beta, False
        self.variation = problem.forest.statistics.scatter + least_squares.totals.gram[0, 0]
        self._last: tuple[np.ndarray, ProfiledFit] | None = None

    def _profile(self, theta: np.ndarray) -> ProfiledFit:
        forest, point = self.problem.forest, self.problem.layout.point(self.origin, theta, True)
        totals = forest.converge_sites(SweepRequest(point, Exact(), restart=not self._fresh))
        self._fresh = True
        covariance = inverse(totals.gram[1:, 1:])
        at_best = np.append(1, -covariance @ totals.gram[0, 1:])
        residual = forest.statistics.scatter + totals.gram[0] @ at_best
        squares = at_best @ totals.squares @ at_best
        return ProfiledFit(totals, self.origin - at_best[1:], covariance, residual, squares)

    def profile(self, theta: np.ndarray) -> ProfiledFit:
        if self._last is None or not np.array_equal(self._last[0], theta):
            self._last = theta, self._profile(theta)
        if self._last[1].residual <= 1e-14 * self.variation:
            raise InputError(NO_RESIDUAL)
        return self._last[1]

    def slope(self, profile: ProfiledFit) -> Derivatives:
        totals, variance = profile.totals, profile.residual / self.freedom
        deviance = self.freedom * (1 + np.log(2 * np.pi * variance)) + totals.log_determinant
        deviance -= self.problem.log_precision
        trace = totals.trace
        if self.restricted:
            units = np.linalg.slogdet(self.problem.forest.coordinates.fixed)[1]
            deviance -= np.linalg.slogdet(profile.covariance)[1] + 2 * units
            trace = trace - np.einsum("aij,ij->a", totals.squares[:, 1:, 1:], profile.covariance)
        information = variance_information(totals)
        # Profiling V takes away information; the 0.99 keeps what is left positive definite.
        overlap = max(2 * self.rows, trace @ inverse(information) @ trace / 0.99)
        information -= np.outer(trace, trace) / overlap
        score = (profile.squares / variance - trace) / 2
        return Derivatives(
            -deviance / 2, score, information, rounding=1e-13 * self.variation / variance
        )

    def __call__(self, theta: np.ndarray, noise: float) -> Derivatives:
        return self.slope(self.profile(theta))

    def first_theta(self) -> np.ndarray:
        problem = self.problem
        if problem.start:
            return problem.start.theta
        return problem.layout.uniform(0.5 / problem.mean_precision)

    def scored(self, theta: np.ndarray) -> np.ndarray:
        """Fisher scoring while the way is long. It steps in (Γ, V), where it is nearly exact."""
        space = Space(self.problem.layout)
        for _ in range(SCORING_ROUNDS):
            slope = self(theta, 0)
            step = space.target(theta, slope.gradient, slope.information) - theta
            if step @ slope.information @ step < 1:
                break
            variance_ratio = 1 - self.profile(theta).totals.trace @ step / self.rows
            theta = space.project(theta + step / max(variance_ratio, 0.01))
        return theta

    def estimate(self, outcome: SearchResult) -> Estimate:
        profile = self.profile(outcome.x)
        variance = profile.residual / self.freedom
        return Estimate(
            Parameters(profile.beta, outcome.x),
            variance * profile.covariance,
            Exact(),
            outcome.converged,
            log_likelihood=self.slope(profile).value,
            residual_variance=variance,
            diagnostics={"steps": outcome.steps},
        )

    def maximised(self, theta: np.ndarray) -> Estimate:
        return self.estimate(
            self.problem.maximise(self, self.scored(theta), Space(self.problem.layout))
        )

    def with_degrees_of_freedom(self, estimate: Estimate) -> Estimate:
        """Add Satterthwaite's to the coefficients of a maximum. Replicates go without."""
        problem, theta = self.problem, estimate.parameters.theta
        if not (estimate.converged and len(problem.flat)):
            return estimate
        profile, to_user = self.profile(theta), problem.forest.coordinates.fixed
        covariances = to_user @ profile.covariance
        changes = (covariances @ profile.totals.squares[:, 1:, 1:] * covariances).sum(axis=-1).T
        gradient = changes / (covariances * to_user).sum(axis=1, keepdims=True)
        slopes = VarianceSlopes(gradient - profile.squares / profile.residual, self.freedom)
        crossed, large = problem.crossed, problem.forest.statistics.nodes.sum() > SMALL_MODEL
        large = bool(large or (crossed and not (crossed.quick or crossed.small)))
        iterative = crossed is not None and crossed.name == "iterative"
        freedoms = degrees_of_freedom(self, theta, problem.layout, slopes, large, iterative)
        return replace(
            estimate,
            diagnostics=estimate.diagnostics | {"fixed": [{"df": df} for df in freedoms]},
            refit=partial(_refit, self.restricted),
        )


def fit_reml(problem: Problem) -> Estimate:
    likelihood = GaussianLikelihood(problem, restricted=True)
    return likelihood.with_degrees_of_freedom(likelihood.maximised(likelihood.first_theta()))


def fit_ml(problem: Problem) -> Estimate:
    likelihood = GaussianLikelihood(problem, restricted=False)
    return likelihood.with_degrees_of_freedom(likelihood.maximised(likelihood.first_theta()))


def _refit(restricted: bool, problem: Problem) -> Estimate:
    likelihood = GaussianLikelihood(problem, restricted)
    return likelihood.maximised(likelihood.first_theta())
