"""Method `kf-b`: `kf` corrected by the iterated parametric bootstrap (Algorithm 1).

Let b(x) be the mean `kf` estimate on data simulated at x. The algorithm repeats
x ← x + (kf's estimate − b(x)), and so rests where b(x) is kf's estimate. Every round here uses the
same random numbers, which makes b a fixed function, and Newton steps reach the same point in a few
rounds. With J the slope of b, the corrected estimate varies as J⁻¹ times a replicate's estimate.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlh_spark.core.propagation import MomentMatched
from mlh_spark.errors import InputError
from mlh_spark.methods import ep, kf
from mlh_spark.methods.bootstrap import (
    Replicates,
    by_row,
    covariance_of,
    in_user_units,
    is_finite,
    point_of,
    require_finite,
)
from mlh_spark.methods.problem import Estimate, Parameters, Problem
from mlh_spark.methods.replicates import ReplicateRunner, quietly
from mlh_spark.methods.steps import Space

log = logging.getLogger(__name__)

FEWEST, MOST = 50, 200  # replicates a round; the Monte Carlo error is a standard error over √that
SMALL_ERROR = 0.005  # a Monte Carlo error on the link's scale that more replicates need not lessen
MAX_ROUNDS = 20
NEAR = 1.5  # standard errors within which one slope serves
MAIN_PAIRS, OTHER_PAIRS = 0.2, 0.04  # pairs that measure one slope, for each replicate of a round
FIRST_NUMBER = 1 << 32  # keeps these replicates apart from those of --bootstrap
PLAIN_ROUNDS = 2_000


@dataclass(frozen=True)
class Correction:
    """b as a straight line through x."""

    space: Space
    x: np.ndarray
    mean: np.ndarray  # b(x)
    slope: np.ndarray  # J

    def unbounded(self, estimates: np.ndarray) -> np.ndarray:
        """Where the line takes these values, admissible or not."""
        return self.x + (estimates - self.mean) @ np.linalg.pinv(self.slope).T

    def solve(self, estimate: np.ndarray) -> np.ndarray:
        """Where Algorithm 1 rests if b is this line, with no variance going below 0."""
        x = self.unbounded(estimate)
        if np.allclose(self.space.project(x), x, rtol=0, atol=1e-12):
            return x
        x, rate = self.x, 1 / max(float(np.linalg.norm(self.slope, 2)), 1)
        for _ in range(PLAIN_ROUNDS):
            gap = estimate - self.mean - self.slope @ (x - self.x)
            x, last = self.space.project(x + rate * gap), x
            if np.abs(x - last).max() < 1e-9:
                break
        return x

    def __call__(self, problem: Problem) -> Estimate:
        """`kf-b` for a replicate of these data, without a bootstrap of its own."""
        estimate = kf.fit(replace(problem, start=Parameters(*self.space.split(self.mean))))
        corrected = self.solve(point_of(estimate))
        return replace(estimate, parameters=Parameters(*self.space.split(corrected)))


def fit(problem: Problem) -> Estimate:
    if problem.prior is not None:  # the correction would take the prior's pull for bias
        raise InputError(
            "method kf-b needs a finite estimate to simulate from, but a term separates the "
            "response; the default method names it, and keeps it finite with a weak prior"
        )
    runner = ReplicateRunner(problem)
    problem = runner.problem
    with quietly():
        biased = kf.fit(problem)
        require_finite(problem, biased, "method kf-b")
        guess = ep.fit(replace(problem, start=biased.parameters))  # only shortens the way
    replicates = Replicates(runner, kf.fit, biased.parameters)
    space = Space(problem.layout, problem.forest.statistics.reach, radius=1.0)
    x = point_of(guess if is_finite(problem, guess) else biased)
    trajectory, steps = [point_of(biased), x], list[float]()
    given = problem.options.replicates
    count, slope, converged = given or FEWEST, None, False

    while not converged and len(steps) < MAX_ROUNDS:
        estimates = replicates.at(x, _numbers(count))
        if slope is None:
            wanted = given or _enough(space, estimates.std(axis=0))
            slope = _slope(replicates, space, x, estimates, max(wanted, FEWEST))
        line = Correction(space, x, estimates.mean(axis=0), slope)
        draws = line.unbounded(estimates)
        errors = draws.std(axis=0, ddof=1) + 1e-12
        step = line.solve(point_of(biased)) - x
        size = float(np.abs(step / errors).max())
        log.info(
            "round %d of %d replicates: %.2g standard errors to go", len(steps) + 1, count, size
        )

        enough = given or max(count, _enough(space, errors))
        converged = count == enough and size**2 * len(estimates) <= 1
        if size > NEAR or (len(steps) > 1 and size > steps[-1]):
            slope = None
        x = x + space.trusted_share(x, step) * step
        count = enough if size <= NEAR else count
        trajectory.append(x)
        steps.append(size)

    diagnostics = _errors(problem, space, x + draws - line.x)
    diagnostics["steps"] = steps
    diagnostics["trajectory"] = [in_user_units(problem, point).tolist() for point in trajectory]
    diagnostics["details"] = {
        "rounds": len(steps),
        "replicates": replicates.count,
        "failed_replicates": replicates.failed,
    }
    return Estimate(
        Parameters(*space.split(x)),
        covariance_of(draws[:, : len(problem.flat)]),
        MomentMatched(problem.family),  # modes would be miscalibrated at unbiased parameters
        converged,
        warnings=replicates.warnings(),
        diagnostics=diagnostics,
        refit=line,
    )


def _numbers(count: int) -> range:
    return range(FIRST_NUMBER, FIRST_NUMBER + count)


def _enough(space: Space, errors: np.ndarray) -> int:
    beta, theta = space.split(errors)
    largest = max((beta * space.reach).max(initial=0), theta.max())
    return int(np.clip(FEWEST * np.ceil((largest / SMALL_ERROR) ** 2 / FEWEST), FEWEST, MOST))


def _slope(
    replicates: Replicates, space: Space, x: np.ndarray, estimates: np.ndarray, count: int
) -> np.ndarray:
    """J by central differences. They are wide, since counts change only in whole steps.

    A larger variance shrinks the estimate of β along β itself. That direction and those of θ feed
    back into each other, so they get more replicates than the rest.
    """
    layout, free = space.layout, len(x) - len(space.layout)
    directions = np.zeros((len(x), len(x)))
    directions[:free, :free] = np.linalg.qr(np.column_stack([x[:free], np.eye(free)]))[0].T
    directions[free:, free:] = layout.interior(layout.uniform(1))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    spread = (estimates @ directions.T).std(axis=0)
    widths = np.append(4 * spread[:free], 2 * spread[free:] + 0.2 * (directions @ x)[free:]) + 1e-3
    moves = widths[:, None] * directions
    ends = [[space.project(x + sign * move) for move in moves] for sign in (1, -1)]
    pairs = np.full(len(x), math.ceil(MAIN_PAIRS * count))
    pairs[1:free] = math.ceil(OTHER_PAIRS * count)
    # Each direction has its own replicates, so that the errors of the columns are independent.
    starts = FIRST_NUMBER + np.cumsum(pairs) - pairs
    numbers = [range(start, start + n) for start, n in zip(starts, pairs, strict=True)]
    found = replicates.at_each([pair for side in ends for pair in zip(side, numbers, strict=True)])

    spans, changes = np.subtract(*np.array(ends)), []
    for span, upper, lower in zip(spans, found, found[len(x) :], strict=False):
        change = (upper - lower)[~np.isnan(upper - lower)[:, 0]]
        changes.append(change.mean(axis=0) if len(change) else span)  # the plain step's slope
    return np.linalg.solve(spans, np.array(changes)).T


def _errors(problem: Problem, space: Space, draws: np.ndarray) -> dict[str, Any]:
    rows = np.array([in_user_units(problem, space.project(draw)) for draw in draws])
    errors = rows.std(axis=0, ddof=1)
    return by_row(problem, std_error=errors, mc_error=errors / np.sqrt(len(rows)))
