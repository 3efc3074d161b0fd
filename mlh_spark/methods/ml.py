"""Method `ml` for counts: maximise the exact likelihood, starting from `ep`'s answer.

Top-level subtrees are independent, so each evaluation is one fold over the forest.
"""

import logging
import operator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mlh_spark.cells.shards import Shard
from mlh_spark.core.families import Family
from mlh_spark.core.integration import integrate, place_and_integrate
from mlh_spark.core.sweep import Point, SweepTotals
from mlh_spark.methods import ep
from mlh_spark.methods.information import coefficient_covariance
from mlh_spark.methods.prior import CoefficientPrior
from mlh_spark.methods.problem import Estimate, Parameters, Problem
from mlh_spark.methods.search import MAX_VARIANCE, maximise
from mlh_spark.methods.steps import Derivatives, Space, inverse, joint_information, root

log = logging.getLogger(__name__)

DIFFERENCE = 0.003  # the step of a difference: in standard errors, and at most on the link's scale
ALLOWED_ERROR = 0.01  # of the log-likelihood, and of the estimates in standard errors
NO_MAXIMUM = "the exact likelihood was not maximised, as a variance is unbounded; this is ep's fit"


class Share(NamedTuple):
    """What some subtrees add to one evaluation."""

    value: float
    gradient: np.ndarray
    totals: SweepTotals

    def merge(self, other: "Share") -> "Share":
        return Share(
            self.value + other.value, self.gradient + other.gradient, self.totals + other.totals
        )


class IntegratedLikelihood:
    """The exact value and gradient. The information, which only steers, is `ep`'s."""

    def __init__(self, problem: Problem, care: float = 1.0) -> None:
        self.problem, self.care = problem, care
        self.space = Space(problem.layout, problem.forest.statistics.reach)

    def __call__(self, x: np.ndarray, noise: float = 0.0) -> Derivatives:
        problem, constant = self.problem, self.problem.forest.statistics.constant
        point = problem.layout.point(*self.space.split(x))
        share = problem.forest.fold(partial(_share, problem.family, point, self.care), Share.merge)
        if problem.prior is not None:
            share = share.merge(_prior_share(problem.prior, point))
        rounding = 1e-13 * (abs(share.value) + abs(constant))
        information = joint_information(share.totals)
        return Derivatives(constant + share.value, share.gradient, information, rounding=rounding)

    def observed(self, x: np.ndarray, here: Derivatives) -> Derivatives:
        """The slope with the observed information for β, from differences of the gradient."""
        problem, (beta, theta) = self.problem, self.space.split(x)
        count = len(beta)
        if not count:
            return here
        steps = np.linalg.inv(root(here.information[:count, :count]))
        steps *= (
            DIFFERENCE / np.maximum(np.abs(steps) @ problem.forest.statistics.reach, 1)[:, None]
        )
        point = problem.layout.point(beta, theta)
        changes = problem.forest.fold(partial(_changes, problem.family, point, steps), operator.add)
        curvature = np.linalg.solve(steps, changes[:, :count])
        if problem.prior is not None:
            curvature += problem.prior.gram(beta)[1:, 1:]
        information = here.information.copy()
        information[:count, :count] = (curvature + curvature.T) / 2
        return here._replace(information=information)


def fit(problem: Problem) -> Estimate:
    start = ep.fit(problem)
    if start.parameters.theta.max() > MAX_VARIANCE / 10:
        return replace(start, converged=False, log_likelihood=None, warnings=(NO_MAXIMUM,))
    log.info("the exact likelihood")
    likelihood = IntegratedLikelihood(problem)
    outcome = maximise(likelihood, np.concatenate(start.parameters), likelihood.space)
    here = likelihood(outcome.x)

    log.info("standard errors, and a check on finer grids")
    error = _difference(here, IntegratedLikelihood(problem, care=2.0)(outcome.x))
    outcome = outcome._replace(slope=likelihood.observed(outcome.x, here))
    covariance, warnings = coefficient_covariance(likelihood, outcome, likelihood.space)
    if not error < ALLOWED_ERROR:
        warnings += (
            f"the integration is not exact here: finer grids change the result by {error:.2g} "
            "(in log-likelihood or standard errors)",
        )
    return Estimate(
        Parameters(*likelihood.space.split(outcome.x)),
        covariance,
        start.rule,
        outcome.converged,
        log_likelihood=here.value,
        warnings=warnings,
        diagnostics={"steps": outcome.steps, "details": {"integration_error": error}},
    )


def _difference(one: Derivatives, other: Derivatives) -> float:
    """Between the values, or between the maxima that the gradients imply, in standard errors."""
    change = one.gradient - other.gradient
    distance = np.sqrt(change @ inverse(one.information) @ change)
    return float(max(abs(one.value - other.value), distance))


def _share(family: Family, point: Point, care: float, shard: Shard) -> Share:
    integral, _, totals = place_and_integrate(family, shard.tree, point, care)
    return Share(integral.value, integral.gradient, totals)


def _prior_share(prior: CoefficientPrior, point: Point) -> Share:
    totals = replace(SweepTotals.zero(point), gram=prior.gram(point.beta))
    return Share(-prior.penalty(point.beta), np.append(totals.gram[0, 1:], totals.trace), totals)


def _changes(family: Family, point: Point, steps: np.ndarray, shard: Shard) -> np.ndarray:
    """How far the gradient falls with each step of β. The same grids serve while they pass."""
    here, grids, _ = place_and_integrate(family, shard.tree, point)
    changes = []
    for step in steps:
        moved = replace(point, beta=point.beta + step)
        there = integrate(family, shard.tree, moved, grids)
        if not there.passed:
            there = place_and_integrate(family, shard.tree, moved).integral
        changes.append(here.gradient - there.gradient)
    return np.array(changes)
