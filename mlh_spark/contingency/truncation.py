"""How many singular values the variance step keeps.

Where every table has nearly the same sizes, a level-2 variance and a level-1 variance can raise
the same entries of V. Their difference is then a direction with a tiny singular value, and noise
along it drives one of them far below 0.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import chdtrc

from mlh_spark.contingency import constrained, igls
from mlh_spark.contingency.igls import IglsEstimate, IglsState, VarianceStep
from mlh_spark.contingency.sample import CovarianceParameters, Stack
from mlh_spark.errors import InputError

RULES = ("auto", "lcurve", "none")

SIGNIFICANCE = 1e-3
"""`auto` keeps weak directions that the data shows at this level, if the fit stays admissible."""

DEVIANCE_SLACK = 25.0
"""A truncation that costs more deviance than this, five standard errors, drops more than noise."""


def parse_rule(truncate: str | float) -> str | float:
    """One of `RULES`, or a tolerance."""
    if isinstance(truncate, str) and truncate.lower() in RULES:
        return truncate.lower()
    try:
        tolerance = float(truncate)
    except (TypeError, ValueError):
        tolerance = math.nan
    if not 0 <= tolerance < math.inf:
        raise InputError(
            f"--truncate takes {', '.join(RULES)} or a tolerance of 0 or more, such as 1e-5, "
            f"not {truncate!r}"
        )
    return tolerance


def estimate(
    stacks: Sequence[Stack], parameters: CovarianceParameters, rule: str | float
) -> IglsEstimate:
    """Fit from the GSK start, truncating by this rule."""
    start = igls.start(stacks, parameters)
    if not isinstance(rule, str):
        return igls.iterate(stacks, parameters, start, lambda step: _rank_above(step, rule))

    def at_rank(rank: int) -> IglsEstimate:
        return igls.iterate(stacks, parameters, start, lambda _: rank)

    def plausible(rank: int) -> bool:
        """Whether the solution of this rank fits about as well as the start does, or better."""
        state = igls.attempt(stacks, parameters, start.step.solution(rank))
        return state is not None and state.deviance < start.deviance + DEVIANCE_SLACK

    if rule == "none":
        return at_rank(start.step.full_rank)
    if rule == "lcurve":
        return at_rank(l_curve_corner(start.step, plausible))
    fit = _automatic(start, parameters, at_rank, plausible)
    return fit or constrained.maximise(stacks, parameters, start)


def l_curve_corner(step: VarianceStep, plausible: Callable[[int], bool]) -> int:
    """The rank at the corner of log ‖θ_k‖ against log ‖W θ_k − f‖ (Hansen 1998).

    The corner is the sharpest turn onto a steep leg: past it the solution grows by much more than
    the residual falls. A curve with no such turn at a plausible rank keeps every singular value.
    """
    ranks = range(1, step.full_rank + 1)
    norms = [(step.residual_norm(k), np.linalg.norm(step.solution(k))) for k in ranks]
    points = np.log(np.maximum(np.array(norms), np.finfo(float).tiny))
    turns = {}
    for rank, point in zip(ranks[1:-1], points[1:-1], strict=True):
        legs = point - points[0], points[-1] - point
        before, after = (math.atan2(up, -across) for across, up in legs)
        if after > max(before, math.atan(10)):
            turns[rank] = after - before
    sharpest_first = sorted(turns, key=turns.__getitem__, reverse=True)
    return next(filter(plausible, sharpest_first), step.full_rank)


def is_admissible(covariances: np.ndarray) -> bool:
    """Whether all these matrices are positive semi-definite."""
    values = np.linalg.eigvalsh(covariances)
    return bool((values >= -1e-9 * np.abs(values).max(-1, keepdims=True)).all())


def _rank_above(step: VarianceStep, tolerance: float) -> int:
    rank = int(np.sum(step.singular_values > tolerance))
    if not rank:
        raise InputError(
            f"--truncate {tolerance:g} keeps no singular value: the largest is "
            f"{step.singular_values[0]:.3g}"
        )
    return rank


def _automatic(
    start: IglsState,
    parameters: CovarianceParameters,
    at_rank: Callable[[int], IglsEstimate],
    plausible: Callable[[int], bool],
) -> IglsEstimate | None:
    """Keep the directions that the data measures, and move from there only with a reason.

    A direction is measured if its standard error is below the level-1 variance that sampling
    alone gives. More are kept if the data shows them and the result is admissible. Fewer are kept
    only if level 1 is inadmissible, which sampling rules out: a level-2 variance can truly be 0,
    so a negative one is reported and not truncated away. None if no rank converges.
    """
    step = start.step
    sampling_size = np.abs(parameters.level_one(start.theta)).max()
    measured = max(1, int(np.sum(step.singular_values * sampling_size > np.sqrt(2))))
    ranks = [*range(measured, step.full_rank + 1), *range(measured - 1, 0, -1)]

    def admissible(fit: IglsEstimate, *, level_two: bool = True) -> bool:
        theta = fit.state.theta
        between = not level_two or is_admissible(parameters.level_two(theta))
        return between and is_admissible(parameters.level_one(theta))

    fits = []
    for rank in ranks:
        if rank < step.full_rank and not plausible(rank):
            continue
        fit = at_rank(rank)
        fits.append(fit)
        if fit.converged and admissible(fit, level_two=rank > measured) and _only_noise_left(fit):
            return fit
    converged = [fit for fit in fits if fit.converged]
    if not converged:
        return None
    lowest = min(fit.state.deviance for fit in converged)
    close = [fit for fit in converged if fit.state.deviance <= lowest + DEVIANCE_SLACK]
    return next(filter(admissible, close), close[0])


def _only_noise_left(fit: IglsEstimate) -> bool:
    """The score test of the dropped directions: each projection is N(0, 2) if it is noise."""
    dropped = fit.state.step.projections[fit.rank : fit.state.step.full_rank]
    return not len(dropped) or chdtrc(len(dropped), dropped @ dropped / 2) > SIGNIFICANCE
