"""Two searches: for the maximum of a likelihood, and for the root of estimating equations.

An evaluation may be a pass over a cluster, so both take few of them. They are written here because
SciPy's optimisers accept neither a preconditioner that changes at each step, nor covariance
constraints, nor a gradient whose accuracy is asked for.
"""

import logging

import numpy as np

from mlh_spark.methods.factors import Factors
from mlh_spark.methods.steps import Derivatives, Evaluate, SearchResult, Space, root

log = logging.getLogger(__name__)

MAX_STEPS = 200
NOISE_SHARE = 0.05  # of a step's length, the noise allowed in the gradient at its end
MAX_NOISE = 2.0
TURN = 12  # steps
MEMORY = 5
FAR = 3.0  # standard errors
CLOSE_ENOUGH = 0.01  # standard errors, for a search that rounding stops short of its goal
MAX_VARIANCE = 1e4  # a variance on the link's scale past which the search gives up


def maximise(evaluate: Evaluate, x: np.ndarray, space: Space, noise: float = 1.0) -> SearchResult:
    """Find the maximum. With covariance matrices, a slow search in θ takes turns with one in L."""
    if len(space.layout) == len(space.layout.blocks):
        return _ascend(evaluate, x, space, noise, [], MAX_STEPS)
    outcome = _ascend(evaluate, x, space, noise, [], TURN)
    while not outcome.converged and np.isfinite(outcome.goal):
        if len(outcome.steps) > MAX_STEPS or _ran_away(space, outcome.x):
            break
        factors, steps = Factors(space, evaluate, outcome.x), outcome.steps
        noise = _allowed_noise(steps[-1], outcome.goal)
        found = _ascend(factors.evaluate, factors.origin, factors, noise, steps, 4 * TURN)
        outcome = _ascend(evaluate, factors.unfolded(found.x), space, found.goal, steps, TURN)
    return outcome


def _ascend(
    evaluate: Evaluate, x: np.ndarray, space: Space, noise: float, steps: list[float], most: int
) -> SearchResult:
    """Quasi-Newton ascent, which appends to `steps`.

    The Hessian is R C R', where R R' is the information at the present x. That follows the fast
    change of curvature with θ, and secant updates learn the slowly changing correction C.
    """
    here, correction, first = evaluate(x, noise), np.eye(len(x)), len(steps)
    while True:
        if not np.isfinite(here.value + here.noise):
            return SearchResult(x, here._replace(information=np.eye(len(x))), np.inf, False, steps)
        factor = root(here.information)
        hessian = factor @ correction @ factor.T
        target = space.target(x, here.gradient, hessian)
        size, goal = _length(target - x, hessian), space.goal(hessian)
        _report(space, steps, size)
        if max(size, here.noise) <= goal:
            return SearchResult(target, here, goal, True, steps)
        if len(steps) - first > most or _ran_away(space, x):
            return SearchResult(x, here, goal, False, steps)
        if _stalled(steps[first:]):
            return SearchResult(x, here, goal, True, steps)
        if here.noise > size:
            here = evaluate(x, _allowed_noise(size, goal))
            continue
        found = _line_search(evaluate, x, here, target - x, space, _allowed_noise(size, goal))
        if found is None:
            if np.array_equal(correction, np.eye(len(x))) and here.noise <= goal:
                return SearchResult(x, here, goal, size < CLOSE_ENOUGH, steps)
            here, correction = evaluate(x, goal / 5), np.eye(len(x))
            continue
        moved, there = found
        middle = root((here.information + there.information) / 2)
        change = np.linalg.solve(middle, here.gradient - there.gradient)
        correction = _secant_update(correction, middle.T @ (moved - x), change)
        x, here = moved, there


def _allowed_noise(size: float, goal: float) -> float:
    """In the gradient at the end of a step of this size."""
    return float(np.clip(NOISE_SHARE * size, goal / 5, MAX_NOISE))


def _line_search(
    evaluate: Evaluate,
    x: np.ndarray,
    here: Derivatives,
    step: np.ndarray,
    space: Space,
    noise: float,
) -> tuple[np.ndarray, Derivatives] | None:
    share, promised = space.trusted_share(x, step), here.gradient @ step
    for _ in range(12 if promised > 0 else 0):
        moved = x + share * step
        there = evaluate(moved, noise * share)
        gain = there.value - here.value
        blur = 1e-5 + here.rounding + 10 * (here.noise + there.noise) ** 2
        if abs(gain) < blur:  # the gradients say more than the values do
            gain = share * (promised + there.gradient @ step) / 2
        if gain > 1e-4 * share * promised:
            return moved, there
        peak = promised * share / (promised * share - gain) / 2
        share *= np.clip(peak, 0.1, 0.5) if np.isfinite(peak) else 0.1
    return None


def _secant_update(matrix: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS, with Powell's damping where the function bends less than a fifth as much as thought."""
    expected = matrix @ step
    thought, seen = step @ expected, step @ change
    if not min(thought, seen) > 0:
        return matrix
    if seen < 0.2 * thought:
        change = expected + 0.8 * thought / (thought - seen) * (change - expected)
    return (
        matrix + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / thought
    )


def solve(
    evaluate: Evaluate, x: np.ndarray, space: Space, max_steps: int = MAX_STEPS, noise: float = 1.0
) -> SearchResult:
    """Fisher scoring with Anderson's acceleration, which leaves its fixed points as they are."""
    past: list[tuple[np.ndarray, np.ndarray]] = []
    steps: list[float] = []
    caution = 1.0
    while True:
        here = evaluate(x, noise)
        if np.isinf(here.noise):  # the evaluation has given up
            return SearchResult(x, here, np.inf, False, steps)
        target = space.target(x, here.gradient, here.information)
        size, goal = _length(target - x, here.information), space.goal(here.information)
        _report(space, steps, size)
        if max(size, here.noise) <= goal:
            return SearchResult(target, here, goal, True, steps)
        share = space.trusted_share(x, target - x)
        if size > FAR:
            share = min(share, space.inner_share(x, target))
        if len(steps) >= max_steps or _ran_away(space, x) or _stalled(steps):
            return SearchResult(x + share * (target - x), here, goal, _stalled(steps), steps)
        if len(steps) > 1 and size > 1.5 * steps[-2]:
            past, caution = [], max(0.7 * caution, 0.2)
        past = [*past[-MEMORY:], (x, target - x)] if share == 1 else []
        if len(past) > 1:
            x = space.project(_extrapolate(past, root(here.information), caution, x, space))
        else:
            x = x + caution * share * (target - x)
        noise = _allowed_noise(size, goal)


def _extrapolate(
    past: list[tuple[np.ndarray, np.ndarray]],
    factor: np.ndarray,
    caution: float,
    x: np.ndarray,
    space: Space,
) -> np.ndarray:
    """Combine the past points so that their steps cancel as far as they can, then step."""
    points, steps = (np.array(part) for part in zip(*past, strict=True))
    changes = np.diff(steps, axis=0)
    weights = np.linalg.lstsq((changes @ factor).T, steps[-1] @ factor, rcond=1e-6)[0]
    jump = caution * (steps[-1] - weights @ changes) - weights @ np.diff(points, axis=0)
    if (jump @ factor) @ (steps[-1] @ factor) <= 0:  # that root repels the plain iteration
        jump = caution * steps[-1]
    return x + space.trusted_share(x, jump) * jump


def _length(step: np.ndarray, metric: np.ndarray) -> float:
    """With the ridge that the step was solved with, or a metric of 0 would pass any step."""
    return float(np.linalg.norm(step @ root(metric)))


def _stalled(steps: list[float]) -> bool:
    """Whether the steps are tiny, and have long stopped shrinking."""
    return (
        len(steps) > 10 and min(steps[:-10]) < min(steps[-10:]) <= max(steps[-10:]) < CLOSE_ENOUGH
    )


def _ran_away(space: Space, x: np.ndarray) -> bool:
    return space.reach is not None and bool(np.abs(space.split(x)[1]).max() > MAX_VARIANCE)


def _report(space: Space, steps: list[float], size: float) -> None:
    steps.append(size)
    log.log(space.level, "step %d: %.2g standard errors to go", len(steps), size)
