"""Special functions where SciPy's are too slow for a million groups, or lose digits."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import digamma, ndtr, owens_t

MAX_SKEWNESS = 0.94
"""A skew-normal's skewness is below 0.9953; matched ones are kept within this."""

_SHIFT = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B₂, B₄, …


def digamma_rise(x: np.ndarray, count: np.ndarray) -> np.ndarray:
    """ψ(x + count) − ψ(x). For a large x it comes from the series, as the difference cancels."""
    end, large = x + count, x > 1e4
    rise = digamma(end) - digamma(x)
    if not large.any():
        return rise
    return np.where(
        large, np.log1p(count / x) + count / (x * end) * (0.5 + (1 / x + 1 / end) / 12), rise
    )


def trigamma_tetragamma(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ψ′(x) and ψ″(x) for x > 0: the recurrence up to x + 8, then the asymptotic series."""
    first, second = np.zeros_like(x), np.zeros_like(x)
    for step in range(_SHIFT):
        inverse = 1 / (x + step)
        square = inverse * inverse
        first += square
        second += square * inverse
    inverse = 1 / (x + _SHIFT)
    square = inverse * inverse
    tail_first, tail_second = np.zeros_like(x), np.zeros_like(x)
    for order, number in reversed(list(enumerate(_BERNOULLI, start=1))):
        tail_first = (tail_first + number) * square
        tail_second = (tail_second + (2 * order + 1) * number) * square
    return (
        first + inverse * (1 + inverse / 2 + tail_first),
        -2 * second - square * (1 + inverse + tail_second),
    )


def skew_normal_interval(skewness: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The equal-tailed interval of the skew-normal with mean 0, variance 1 and this skewness."""
    quantile = _quantile_curve((1 - level) / 2)
    angle = _shape_angle(np.clip(skewness, -MAX_SKEWNESS, MAX_SKEWNESS))
    return quantile(angle), -quantile(-angle)


def _shape_angle(skewness: np.ndarray) -> np.ndarray:
    """asinh of Azzalini's shape parameter, in which the quantiles are smooth."""
    mean_over_sd = np.cbrt(2 * skewness / (4 - np.pi))
    return np.arctanh(mean_over_sd * np.sqrt(np.pi / 2 / (1 + mean_over_sd**2)))


@lru_cache(maxsize=8)
def _quantile_curve(probability: float) -> Chebyshev:
    """The standardised quantile as a polynomial in the shape angle, interpolating exact values."""

    def exact(angle: np.ndarray) -> np.ndarray:
        low, high = np.full_like(angle, -10.0), np.full_like(angle, 10.0)
        for _ in range(55):
            middle = (low + high) / 2
            below = ndtr(middle) - 2 * owens_t(middle, np.sinh(angle)) < probability
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        mean = np.tanh(angle) * np.sqrt(2 / np.pi)
        return (low - mean) / np.sqrt(1 - mean**2)

    reach = float(_shape_angle(np.array(MAX_SKEWNESS)))
    return Chebyshev.interpolate(exact, 48, domain=[-reach, reach])
