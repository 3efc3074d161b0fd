"""Methods `mql1`, `mql2` and `pql2`: the quasi-likelihoods that Rodríguez and Goldman compare.

As in their paper, each second-order method starts from the first-order one's answer.
"""

from dataclasses import replace

import numpy as np

from mlh_spark.core.expansions import Marginal1, Marginal2, Penalised2
from mlh_spark.core.sites import Rule, Taylor
from mlh_spark.errors import InputError
from mlh_spark.methods.problem import Estimate, Problem
from mlh_spark.methods.quasi import fit_quasi
from mlh_spark.methods.search import MAX_VARIANCE

NO_SOLUTION = (
    "the second-order expansion has no solution for these data: the variances grow without bound, "
    "as they do when the random effects are large; use method ep or ml"
)


def fit_mql1(problem: Problem) -> Estimate:
    return fit_quasi(problem, Marginal1(problem.family))


def fit_mql2(problem: Problem) -> Estimate:
    return _second_order(problem, Marginal1(problem.family), Marginal2(problem.family))


def fit_pql2(problem: Problem) -> Estimate:
    return _second_order(problem, Taylor(problem.family), Penalised2(problem.family))


def _second_order(problem: Problem, first: Rule, second: Rule) -> Estimate:
    start = problem.start or fit_quasi(problem, first).parameters
    with np.errstate(all="ignore"):  # a search that runs away is refused below
        estimate = fit_quasi(replace(problem, start=start), second)
    steps = estimate.diagnostics["steps"]
    closed_in = estimate.converged or steps[-1] < steps[0]
    bounded = estimate.parameters.theta.max() < MAX_VARIANCE / 10
    if not (closed_in and bounded and np.isfinite(estimate.covariance).all()):
        raise InputError(NO_SOLUTION)
    return estimate
