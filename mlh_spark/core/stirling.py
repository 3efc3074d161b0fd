"""What Stirling's formula leaves of log Γ and its derivatives.

At a large shape the leading terms cancel in a likelihood, so these remainders hold all its digits.
"""

import numpy as np

SERIES_FROM = 30.0  # from here the series below are exact to rounding


def log_gamma_remainder(x: np.ndarray | float) -> np.ndarray:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π."""
    from scipy.special import gammaln

    direct = gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    return np.where(x < SERIES_FROM, direct, _series(x, 1 / 12, -1 / 360, 1 / 1260, -1 / 1680) * x)


def digamma_remainder(x: np.ndarray | float) -> np.ndarray:
    """log x − ψ(x), which is near 1 / 2x."""
    from scipy.special import digamma

    series = 0.5 / x + _series(x, 1 / 12, -1 / 120, 1 / 252, -1 / 240)
    return np.where(x < SERIES_FROM, np.log(x) - digamma(x), series)


def trigamma_remainder(x: np.ndarray | float) -> np.ndarray:
    """ψ'(x) − 1 / x, which is near 1 / 2x²."""
    from scipy.special import polygamma

    series = (0.5 / x + _series(x, 1 / 6, -1 / 30, 1 / 42, -1 / 30)) / x
    return np.where(x < SERIES_FROM, polygamma(1, x) - 1 / x, series)


def _series(x: np.ndarray | float, *coefficients: float) -> np.ndarray:
    """Of 1 / x², 1 / x⁴ and so on."""
    return np.polyval([*reversed(coefficients), 0], np.maximum(x, SERIES_FROM) ** -2.0)
