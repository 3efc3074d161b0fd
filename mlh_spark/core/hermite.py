"""Gauss-Hermite rules."""

from functools import cache

import numpy as np


@cache
def hermite_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite points and weights for an average over the standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()
