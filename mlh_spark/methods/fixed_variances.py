"""A Gaussian fit that takes its variances from the warm start, and estimates only the rest."""

from collections.abc import Callable
from functools import partial

from mlh_spark.core.sites import Exact
from mlh_spark.methods import Method
from mlh_spark.methods.gaussian import GaussianLikelihood
from mlh_spark.methods.problem import Estimate, Parameters, Problem


class OtherTerms(Exception):
    """The model that should give the variances has other terms than the one being fitted."""


class FixedVariances(Method):
    """Stands in for the method that estimated the variances, under its name."""

    residual_variance: float

    @classmethod
    def of(cls, method: Method, residual_variance: float) -> "FixedVariances":
        fixed = cls(*method)
        fixed.residual_variance = residual_variance
        return fixed

    def load(self) -> Callable[[Problem], Estimate]:
        return partial(_generalised_least_squares, self.residual_variance)


def _generalised_least_squares(residual_variance: float, problem: Problem) -> Estimate:
    if problem.start is None:
        raise OtherTerms
    theta = problem.start.theta
    best = GaussianLikelihood(problem, restricted=False).profile(theta)
    return Estimate(
        Parameters(best.beta, theta),
        residual_variance * best.covariance,
        Exact(),
        converged=True,
        residual_variance=residual_variance,
    )
