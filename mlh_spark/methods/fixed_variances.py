"""A fit that takes its variances and shape from the warm start, and estimates only the rest."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mlh_spark.core.propagation import MomentMatched
from mlh_spark.core.sites import Exact
from mlh_spark.methods import Method
from mlh_spark.methods.ep import EpLikelihood
from mlh_spark.methods.gaussian import GaussianLikelihood
from mlh_spark.methods.problem import Estimate, Parameters, Problem
from mlh_spark.methods.steps import inverse

MAX_STEPS = 100
LAST_STEP = 1e-3  # in standard errors


class OtherTerms(Exception):
    """The model that should give the variances is no start for the one being fitted."""


class FixedVariances(Method):
    """Stands in for the method that estimated the variances, under its name."""

    residual_variance: float | None  # None unless the family is the Gaussian

    @classmethod
    def of(cls, method: Method, residual_variance: float | None) -> "FixedVariances":
        fixed = cls(*method)
        fixed.residual_variance = residual_variance
        return fixed

    def load(self) -> Callable[[Problem], Estimate]:
        return partial(_fit, self.residual_variance)


def _fit(residual_variance: float | None, problem: Problem) -> Estimate:
    if problem.start is None:
        raise OtherTerms
    if problem.crossed:  # there is no search for a rough first stage to shorten
        problem.crossed.solver.accuracy = problem.crossed.solver.full_accuracy
    if residual_variance is None:
        return _by_scoring(problem, problem.start)
    theta = problem.start.theta
    best = GaussianLikelihood(problem, restricted=False).profile(theta)
    return Estimate(
        Parameters(best.beta, theta),
        residual_variance * best.covariance,
        Exact(),
        converged=True,
        residual_variance=residual_variance,
    )


def _by_scoring(problem: Problem, start: Parameters) -> Estimate:
    """Newton steps in β alone, on the likelihood of method `ep`."""
    rule = MomentMatched(problem.family, skewness=bool(problem.crossed))
    likelihood = EpLikelihood(problem, rule)
    x, count, length = likelihood.pack(start), len(start.beta), 1.0
    for _ in range(MAX_STEPS):
        here, step = likelihood(x, min(length, 1) / 10), np.zeros(len(x))
        step[:count] = inverse(here.information[:count, :count]) @ here.gradient[:count]
        length = float(np.sqrt(abs(step @ here.gradient))) + here.noise
        if not length > LAST_STEP:
            break
        x = x + likelihood.space.trusted_share(x, step) * step
    parameters, rule = likelihood.unpack(x)
    exact = EpLikelihood(problem, replace(rule, observed_information=True))(x, LAST_STEP)
    covariance = inverse(exact.information[:count, :count])
    return Estimate(parameters, covariance, rule, length <= LAST_STEP, shape=rule.family.shape)
