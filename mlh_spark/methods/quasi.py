"""Quasi-likelihood: fit the Gaussian model that a rule's sites define, until the two agree.

The estimating equations are the weighted normal equations for β and the working model's score for
Γ. Their root is the fixed point of Zhang and Agarwal's EM (equations 15 and 22), whose step for a
variance is that score times 2γ²/m. Scoring steps reach it in far fewer sweeps, also at γ = 0.
"""

import logging
from functools import partial

import numpy as np

from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.sites import Rule, Taylor
from mlh_spark.methods.problem import Estimate, Parameters, Problem
from mlh_spark.methods.search import MAX_STEPS, solve
from mlh_spark.methods.steps import Derivatives, Space, inverse, joint_information

FIRST_VARIANCE = 0.3
ROUGH_ROUNDS, ROUGH_STEP = 10, 0.2
FEW_COLUMNS = 32  # with more, smoothing them all costs a rough start more than it gains


def fit_quasi(
    problem: Problem,
    rule: Rule,
    max_steps: int = MAX_STEPS,
    level: int = logging.INFO,
) -> Estimate:
    """Solve the equations. `level` is that of the progress messages."""
    space = Space(problem.layout, problem.forest.statistics.reach, level)
    start = problem.start or Parameters(problem.flat, problem.layout.uniform(FIRST_VARIANCE))
    evaluate = partial(_equations, problem, rule, space)
    outcome = solve(evaluate, np.concatenate(start), space, max_steps)
    count = len(start.beta)
    return Estimate(
        Parameters(*space.split(outcome.x)),
        inverse(outcome.slope.information[:count, :count]),
        rule,
        outcome.converged,
        diagnostics={"steps": outcome.steps},
    )


def rough_start(problem: Problem) -> Parameters:
    """A few scoring steps on barely converged Taylor sites: near enough to start from.

    One sweep a step serves sparse nodes. Rich ones are swept until they lag by about their own sd,
    or the lag would pass for variance and feed on itself.
    """
    noise = float(np.sqrt(problem.forest.statistics.nodes.sum()))
    space = Space(problem.layout, problem.forest.statistics.reach)
    x = np.concatenate([problem.flat, problem.layout.uniform(FIRST_VARIANCE)])
    few_columns = len(problem.flat) <= FEW_COLUMNS
    for _ in range(ROUGH_ROUNDS):
        here = _equations(problem, Taylor(problem.family), space, x, noise, few_columns)
        step = space.target(x, here.gradient, here.information) - x
        near = space.extents(x, step).max() < ROUGH_STEP
        x = x + min(space.trusted_share(x, step), space.inner_share(x, x + step)) * step
        if near:
            break
    return Parameters(*space.split(x))


def _equations(
    problem: Problem, rule: Rule, space: Space, x: np.ndarray, noise: float, profile: bool = True
) -> Derivatives:
    point = problem.layout.point(*space.split(x), all_columns=profile)
    totals = problem.converge_sites(SweepRequest(point, rule, noise))
    # Score Γ at the β that solves the normal equations, so that an error in β does not inflate it.
    at_best = np.append(1, -inverse(totals.gram[1:, 1:]) @ totals.gram[0, 1:])[: point.columns]
    score = (at_best @ totals.squares @ at_best - totals.trace) / 2
    gradient = np.concatenate([totals.gram[0, 1:], score])
    return Derivatives(np.nan, gradient, joint_information(totals), np.sqrt(totals.remaining))
