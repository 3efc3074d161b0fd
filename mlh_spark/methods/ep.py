"""Method `ep`: maximise the marginal likelihood as expectation propagation evaluates it.

When the sites are at rest, the gradient of that likelihood is the one of the Gaussian model that
they define: X'(y − E μ) for β, and the filter's score for Γ.
"""

import logging
from dataclasses import replace

import numpy as np

from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.propagation import MomentMatched
from mlh_spark.methods.information import coefficient_covariance
from mlh_spark.methods.problem import Estimate, Parameters, Problem
from mlh_spark.methods.quasi import rough_start
from mlh_spark.methods.search import maximise
from mlh_spark.methods.steps import Derivatives, Space, joint_information

log = logging.getLogger(__name__)


class EpLikelihood:
    def __init__(self, problem: Problem, rule: MomentMatched) -> None:
        self.problem, self.rule = problem, rule
        self.space = Space(problem.layout, problem.forest.statistics.reach)
        self.astray = False

    def __call__(self, x: np.ndarray, noise: float) -> Derivatives:
        forest, point = self.problem.forest, self.problem.layout.point(*self.space.split(x))
        totals = forest.converge_sites(SweepRequest(point, self.rule, noise, restart=self.astray))
        value = forest.statistics.constant - (totals.gram[0, 0] + totals.log_determinant) / 2
        self.astray = not np.isfinite(value + totals.remaining)
        score = (totals.squares[:, 0, 0] - totals.trace) / 2
        gradient = np.concatenate([totals.gram[0, 1:], score])
        rounding = 1e-13 * (abs(value) + abs(forest.statistics.constant))
        return Derivatives(
            value, gradient, joint_information(totals), totals.remaining**0.5, rounding
        )


def fit(problem: Problem) -> Estimate:
    start = problem.start or rough_start(problem)
    rule = MomentMatched(problem.family)
    likelihood = EpLikelihood(problem, rule)
    outcome = maximise(likelihood, np.concatenate(start), likelihood.space)

    log.info("standard errors")
    exact = EpLikelihood(problem, replace(rule, observed_information=True))
    outcome = outcome._replace(slope=exact(outcome.x, outcome.goal))
    covariance, warnings = coefficient_covariance(likelihood, outcome, likelihood.space)
    return Estimate(
        Parameters(*likelihood.space.split(outcome.x)),
        covariance,
        rule,
        outcome.converged,
        log_likelihood=outcome.slope.value,
        warnings=warnings,
        diagnostics={"steps": outcome.steps},
    )
