"""The parametric bootstrap: simulate from a fit, fit again, and see how the estimates vary.

A point x is β and then θ on the link's own scale, in the solver's coordinates.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mlh_spark.errors import InputError
from mlh_spark.methods.problem import Estimate, Parameters, Problem
from mlh_spark.methods.replicates import ReplicateRunner
from mlh_spark.methods.simulation import Simulation
from mlh_spark.methods.steps import UNBOUNDED

log = logging.getLogger(__name__)

Estimator = Callable[[Problem], Estimate]

NOTABLE_FAILURES = 0.02  # the share of failed replicates that earns a warning
NOTABLE_BIAS = 0.75  # in standard errors, beyond what chance explains


class Replicates:
    """Fits one estimator to simulated data, and counts the failures."""

    def __init__(
        self,
        runner: ReplicateRunner,
        estimator: Estimator,
        start: Parameters,
        variance: float = 1.0,
        name: str | None = None,
    ) -> None:
        """With a `name` for the replicates, a count of the finished ones is logged."""
        self.runner, self.variance, self.name = runner, variance, name
        self._refit = partial(_refit, estimator, start)
        self.count = self.failed = 0

    def at(self, x: np.ndarray, numbers: Iterable[int]) -> np.ndarray:
        """The estimates of the replicates that succeed, one a row."""
        (estimates,) = self.at_each([(x, numbers)])
        good = estimates[~np.isnan(estimates[:, 0])]
        if len(good) < max(2, len(estimates) / 2):
            raise InputError(
                f"only {len(good)} of {len(estimates)} bootstrap replicates have a finite "
                "estimate, so the data are too sparse to bootstrap; merge rare categories"
            )
        return good

    def at_each(self, wanted: Sequence[tuple[np.ndarray, Iterable[int]]]) -> list[np.ndarray]:
        """For each point, the estimates of its numbered replicates; NaN where one fails."""
        jobs, ends = [], []
        for x, numbers in wanted:
            model = Simulation.at(self.runner.problem, x, self.variance)
            jobs += [(replace(model, number=number), self._refit) for number in numbers]
            ends.append(len(jobs))
        estimates = np.array(self.runner.run(jobs, self.name))
        self.count += len(estimates)
        self.failed += int(np.isnan(estimates[:, 0]).sum())
        return np.split(estimates, ends[:-1])

    def warnings(self) -> tuple[str, ...]:
        if self.failed <= NOTABLE_FAILURES * self.count:
            return ()
        return (
            f"{self.failed:,} of {self.count:,} bootstrap replicates had no finite estimate and "
            "were left out, so the results understate the uncertainty",
        )


def _refit(estimator: Estimator, start: Parameters, problem: Problem) -> np.ndarray:
    """x, and after it the shape of a family that has one."""
    shaped = problem.family.shape is not None
    failure = np.full(sum(map(len, start)) + shaped, np.nan)
    try:
        estimate = estimator(replace(problem, start=start))
    except (InputError, FloatingPointError, np.linalg.LinAlgError):
        return failure
    x = np.append(point_of(estimate), [estimate.shape or 0.0] * shaped)
    return x if is_finite(problem, estimate) else failure


def point_of(estimate: Estimate) -> np.ndarray:
    beta, theta = estimate.parameters
    return np.concatenate([beta, theta * (estimate.residual_variance or 1.0)])


def is_finite(problem: Problem, estimate: Estimate) -> bool:
    """Whether the fit converged, and no covariate separates the response."""
    errors = np.sqrt(np.diag(estimate.covariance)) * problem.forest.statistics.reach
    bounded = estimate.residual_variance is not None or (errors < UNBOUNDED).all()
    return bool(estimate.converged and bounded and np.isfinite(point_of(estimate)).all())


def require_finite(problem: Problem, estimate: Estimate, user: str) -> None:
    if not is_finite(problem, estimate):
        raise InputError(
            f"{user} needs a finite estimate to simulate from, but the fit did not converge, or a "
            "coefficient is all but unknown; a fit by the default method alone names the cause"
        )


def with_bootstrap(problem: Problem, estimator: Estimator, estimate: Estimate, n: int) -> Estimate:
    """The estimate with the standard errors and 95% percentile intervals of n replicates."""
    require_finite(problem, estimate, "--bootstrap")
    log.info("bootstrap replicates: 0 of %s", f"{n:,}")
    replicates = Replicates(
        ReplicateRunner(replace(problem, family=problem.family.with_shape(estimate.shape))),
        estimate.refit or estimator,
        estimate.parameters,
        estimate.residual_variance or 1.0,
        "bootstrap replicates",
    )
    x = point_of(estimate)
    draws, shapes = np.hsplit(replicates.at(x, range(n)), [len(x)])
    rows = np.array([in_user_units(problem, draw) for draw in draws])
    errors, (lower, upper) = rows.std(axis=0, ddof=1), np.quantile(rows, [0.025, 0.975], axis=0)
    added = by_row(problem, std_error=errors, lower=lower, upper=upper)
    added["details"] = {"bootstrap_replicates": n, "failed_bootstrap_replicates": replicates.failed}
    if shapes.size:
        low, high = np.quantile(shapes, [0.025, 0.975]).tolist()
        added["details"] |= {"shape_lower": low, "shape_upper": high}
    bias = _bias_warning(rows, in_user_units(problem, x))
    return replace(
        estimate,
        covariance=covariance_of(draws[:, : len(problem.flat)]),
        warnings=(*estimate.warnings, *replicates.warnings(), *bias),
        diagnostics=_merged(estimate.diagnostics, added),
    )


def _bias_warning(rows: np.ndarray, truth: np.ndarray) -> tuple[str, ...]:
    allowed = (NOTABLE_BIAS + 3 / np.sqrt(len(rows))) * rows.std(axis=0, ddof=1)
    if not ((np.abs(rows.mean(axis=0) - truth) > allowed) & (truth != 0)).any():
        return ()
    return (
        "the bootstrap replicates centre well away from the estimates: the method is biased on "
        "these data, and its percentile intervals are biased too",
    )


def covariance_of(draws: np.ndarray) -> np.ndarray:
    centred = draws - draws.mean(axis=0)
    return centred.T @ centred / (len(draws) - 1)


def in_user_units(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The coefficients, then every level's standard deviations in the summary's order."""
    beta, theta = np.split(x, [len(problem.flat)])
    variances = np.diagonal(problem.layout.to_user(theta), axis1=1, axis2=2)
    chosen = [level[list(terms)] for level, terms in zip(variances, problem.terms, strict=True)]
    sd = np.sqrt(np.maximum(np.concatenate(chosen), 0))
    return np.concatenate([problem.forest.coordinates.fixed @ beta, sd])


def by_row(problem: Problem, **columns: np.ndarray) -> dict[str, Any]:
    """Rows of parameters as the summary's additions to its coefficients and levels."""
    count = len(problem.flat)
    bounds = np.cumsum([count, *map(len, problem.terms)])
    fixed = [{name: float(row[i]) for name, row in columns.items()} for i in range(count)]
    levels = [
        {f"sd_{name}": row[start:stop].tolist() for name, row in columns.items()}
        for start, stop in pairwise(bounds)
    ]
    return {"fixed": fixed, "levels": levels}


def _merged(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    merged = old | new | {"details": old.get("details", {}) | new["details"]}
    for part in {"fixed", "levels"} & set(old):
        merged[part] = [one | other for one, other in zip(old[part], new[part], strict=True)]
    return merged
