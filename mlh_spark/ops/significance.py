"""The gate's exact test of two rates."""

from scipy.special import betainc, ndtr


def counts_differ(
    count: float, size: float, other: float, other_size: float, ratio: float, z: float
) -> bool:
    """Whether two rates are far apart, by the exact test of two Poisson counts given their sum."""
    (low, low_size), (high, high_size) = sorted(
        [(count, size), (other, other_size)], key=lambda pair: pair[0] / pair[1]
    )
    if high / high_size <= ratio * low / low_size:
        return False
    return bool(betainc(high, low + 1, high_size / (low_size + high_size)) < ndtr(-z))
