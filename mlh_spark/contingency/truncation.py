"""How many singular values the variance step keeps.

Where every table has nearly the same sizes, a level-2 variance and a level-1 variance can raise
the same entries of V. Their difference is then a direction with a tiny singular value, and noise
along it drives one of them far below 0.
"""

import math
from collections.abc import Sequence

import numpy as np

from mlh_spark.contingency import igls
from mlh_spark.contingency.igls import Estimate, VarianceStep
from mlh_spark.contingency.sample import Parameters, Stack
from mlh_spark.errors import InputError

RULES = ("auto", "lcurve", "none")

DEVIANCE_FOR_NOISE = 3.0**2
"""`auto` keeps a direction that the data show by more than three standard errors…"""

DEVIANCE_FOR_ADMISSIBILITY = 5.0**2
"""…or by more than five, where dropping it is what makes the estimates admissible."""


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


def estimate(stacks: Sequence[Stack], parameters: Parameters, rule: str | float) -> Estimate:
    """Fit from the GSK start, truncating by this rule."""
    first = igls.start(stacks, parameters)
    if not isinstance(rule, str):
        return igls.iterate(stacks, parameters, first, lambda step: _rank_above(step, rule))
    whole = igls.iterate(stacks, parameters, first, lambda step: step.full_rank)
    if rule == "none":
        return whole

    def at_rank(rank: int) -> Estimate:
        return igls.iterate(stacks, parameters, first, lambda _: rank)

    if rule == "lcurve":
        corner = l_curve_corner(whole.state.step)
        return whole if corner == whole.rank else at_rank(corner)

    sampling_size = np.abs(igls.sampling_theta(stacks, parameters)).max()
    kept = best = whole
    while kept.rank > 1 and _doubtful(kept, parameters, sampling_size):
        fewer = at_rank(kept.rank - 1)
        if not fewer.converged:
            break
        loss = fewer.state.deviance - kept.state.deviance if kept.converged else 0
        sound = _sound(kept, parameters)
        if loss > (DEVIANCE_FOR_NOISE if sound else DEVIANCE_FOR_ADMISSIBILITY):
            break
        kept = fewer
        best = kept if _sound(kept, parameters) or not _sound(best, parameters) else best
    return best


def l_curve_corner(step: VarianceStep) -> int:
    """The rank at the corner of log ‖θ_k‖ against log ‖W θ_k − f‖ (Hansen 1998).

    The corner is the sharpest turn onto a steep leg: past it the solution grows by much more than
    the residual falls. A curve with no such turn keeps every singular value.
    """
    ranks = range(1, step.full_rank + 1)
    norms = [(step.residual_norm(k), np.linalg.norm(step.solution(k))) for k in ranks]
    points = np.log(np.maximum(norms, np.finfo(float).tiny))
    corner, sharpest = step.full_rank, 0.0
    for place in range(1, len(points) - 1):
        before, after = points[place] - points[0], points[-1] - points[place]
        rise_before, rise_after = (math.atan2(up, -across) for across, up in (before, after))
        if rise_after > math.atan(10) and rise_after - rise_before > sharpest:
            corner, sharpest = place + 1, rise_after - rise_before
    return corner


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


def _sound(fit: Estimate, parameters: Parameters) -> bool:
    theta = fit.state.theta
    levels = parameters.level_two(theta), parameters.level_one(theta)
    return fit.converged and all(map(is_admissible, levels))


def _doubtful(fit: Estimate, parameters: Parameters, sampling_size: float) -> bool:
    """Whether the last direction may be noise.

    It may if its standard error exceeds the whole level-1 variance that sampling would give. It
    also may if a level-1 variance came out negative, as sampling keeps those well above 0. A
    level-2 variance can truly be 0, so a negative estimate of it is no such sign.
    """
    std_error = np.sqrt(2) / fit.state.step.singular_values[fit.rank - 1]
    negative = not is_admissible(parameters.level_one(fit.state.theta))
    return bool(std_error > sampling_size) or negative or not fit.converged
