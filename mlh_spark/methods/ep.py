"""Method `ep`: maximise the marginal likelihood as expectation propagation evaluates it.

With converged sites, the gradient of that likelihood is the one of the Gaussian model that
they define: X'(y − E μ) for β, and the filter's score for Γ.

The search is over x = (β, θ). A family with a shape adds its dispersion, 1 / shape, at the end.
That is a variance like the others, and it too can be exactly 0.
"""

import logging
from dataclasses import replace

import numpy as np

from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.family import MAX_SHAPE
from mlh_spark.core.propagation import MomentMatched
from mlh_spark.errors import InputError
from mlh_spark.methods.information import coefficient_covariance
from mlh_spark.methods.problem import Estimate, Parameters, Problem
from mlh_spark.methods.quasi import ROUGH_STEP, rough_start
from mlh_spark.methods.search import FAR, MAX_NOISE
from mlh_spark.methods.steps import Derivatives, Space, joint_information

log = logging.getLogger(__name__)

# The shape's score lags the others by one sweep, so its sites are converged this much further.
SHAPE_NOISE_SHARE = 0.1
ROUGH_SHAPE_ROUNDS = 20


class EpLikelihood:
    def __init__(self, problem: Problem, rule: MomentMatched) -> None:
        self.problem, self.rule = problem, rule
        self.has_shape = rule.family.shape is not None
        layout = problem.layout.with_dispersion() if self.has_shape else problem.layout
        self.space = Space(layout, problem.forest.statistics.reach)
        self.astray = False

    def pack(self, parameters: Parameters) -> np.ndarray:
        """The x of these parameters, at the shape of this likelihood's rule."""
        shape = self.rule.family.shape
        dispersion = [] if shape is None else [max(1 / shape - 1 / MAX_SHAPE, 0)]
        return np.concatenate([*parameters, dispersion])

    def unpack(self, x: np.ndarray) -> tuple[Parameters, MomentMatched]:
        """The parameters in x, and the rule at its shape."""
        beta, theta = self.space.split(x)
        if not self.has_shape:
            return Parameters(beta, theta), self.rule
        family = self.rule.family.with_shape(float(1 / (max(theta[-1], 0) + 1 / MAX_SHAPE)))
        return Parameters(beta, theta[:-1]), replace(self.rule, family=family)

    def __call__(self, x: np.ndarray, noise: float) -> Derivatives:
        forest, (parameters, rule) = self.problem.forest, self.unpack(x)
        point = self.problem.layout.point(*parameters)
        tolerance = noise * SHAPE_NOISE_SHARE if self.has_shape else noise
        totals = self.problem.converge_sites(SweepRequest(point, rule, tolerance, self.astray))
        rest = rule.family.constant_terms(forest.statistics.constant)
        value = rest.constant - (totals.gram[0, 0] + totals.log_determinant) / 2
        self.astray = not np.isfinite(value + totals.remaining)
        score = (totals.squares[:, 0, 0] - totals.trace) / 2
        gradient = np.concatenate([totals.gram[0, 1:], score])
        information = joint_information(totals)
        if self.has_shape:
            gradient = np.append(gradient, totals.shape_score + rest.score)
            information = np.pad(information, (0, 1))
            information[-1, -1] = totals.shape_information + rest.information
        rounding = 1e-13 * (abs(value) + abs(rest.constant))
        return Derivatives(value, gradient, information, totals.remaining**0.5, rounding)


def fit(problem: Problem) -> Estimate:
    start = problem.start or rough_start(problem)
    likelihood = EpLikelihood(
        problem, MomentMatched(problem.family, skewness=bool(problem.crossed))
    )
    x = likelihood.pack(start)
    if likelihood.has_shape and problem.start is None:
        x = _rough_dispersion(likelihood, x)
    outcome = problem.maximise(likelihood, x, likelihood.space)
    parameters, rule = likelihood.unpack(outcome.x)
    boundary = _shape_warnings(rule)

    log.info("standard errors")
    exact = EpLikelihood(problem, replace(rule, observed_information=True))
    outcome = outcome._replace(slope=exact(outcome.x, outcome.goal))
    known = problem.crossed is not None and not problem.crossed.small
    covariance, warnings = coefficient_covariance(likelihood, outcome, likelihood.space, known)
    return Estimate(
        parameters,
        covariance,
        rule,
        outcome.converged,
        log_likelihood=outcome.slope.value,
        warnings=(*warnings, *boundary),
        diagnostics={"steps": outcome.steps},
        shape=rule.family.shape,
    )


def _rough_dispersion(likelihood: EpLikelihood, x: np.ndarray) -> np.ndarray:
    """Plain scoring steps until the dispersion has about the right size.

    It may be powers of ten away, and secant updates over such a way would mislead the search.
    """
    space, best, highest = replace(likelihood.space), x, -np.inf
    for _ in range(ROUGH_SHAPE_ROUNDS):
        here = likelihood(x, MAX_NOISE)
        if not here.value > highest:
            return best
        best, highest = x, here.value
        step = space.target(x, here.gradient, here.information) - x
        near = abs(step[-1]) < max(ROUGH_STEP * x[-1], FAR / np.sqrt(here.information[-1, -1]))
        x = x + min(space.trusted_share(x, step), space.inner_share(x, x + step)) * step
        if near:
            break
    return x


def _shape_warnings(rule: MomentMatched) -> tuple[str, ...]:
    if rule.family.shape != MAX_SHAPE:
        return ()
    if warning := rule.family.at_largest_shape():
        return (warning,)
    raise InputError(
        "the model fits the response to four digits or more, so the shape cannot be estimated; "
        "remove the term or level that determines the response, or use the gaussian family"
    )
