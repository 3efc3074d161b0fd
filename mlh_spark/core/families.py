"""The response families, each with its canonical link.

A cell with `size` trials and responses that add up to `total` has the log-likelihood
`total · η − size · cumulant(η)` plus a constant. The cumulant's derivative is the mean, and the
mean's derivative is the variance.
"""

from functools import cache
from typing import Protocol

import numpy as np

MAX_EXPONENT = 300.0  # the product of two such powers of e is still finite


class Family(Protocol):
    name: str
    link_name: str

    def link(self, mean: np.ndarray) -> np.ndarray: ...

    def mean(self, predictor: np.ndarray) -> np.ndarray: ...

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Of one trial; for the Gaussian in units of the residual variance."""

    def on_grid(self, predictor: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cumulant and the mean at (c, 1, n) predictors plus (k, n) steps, each (c, k, n)."""

    def average_mean(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """E mean(η) for η ~ N(centre, variance)."""

    def log_constant(self, response: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """The part of one row's log-likelihood that no parameter changes."""

    def rough_shift(self, total: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        """A cautious change of η that takes the expected total towards the observed one."""


class Binomial:
    name, link_name = "binomial", "logit"

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean) - np.log1p(-mean)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        odds = _exp(predictor)
        return odds / (1 + odds)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def on_grid(self, predictor: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not _factors(predictor, step):
            shifted = predictor + step
            return np.logaddexp(0, shifted), self.mean(shifted)
        odds = np.exp(predictor) * np.exp(step)
        normaliser = odds + 1
        odds /= normaliser
        return np.log(normaliser, out=normaliser), odds

    def average_mean(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        # Tilting by e^η turns a rare rate into a common one, which keeps the relative error small:
        # E g(η) = exp(m + v/2) E g(−η − v).
        low = -np.abs(centre)
        rare = low < -variance / 2
        average = self._logistic_normal(np.where(rare, -low - variance, low), np.sqrt(variance))
        average *= np.exp(np.minimum(low + variance / 2, 0))
        return np.where(centre > 0, 1 - average, average)

    def _logistic_normal(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Each value's rule follows from its own sd, so that no row depends on another."""
        result = np.zeros(len(centre))
        grade = np.ceil(np.log2(np.clip(sd, 0.5, 1024))).astype(int)
        for rank in np.flatnonzero(np.bincount(grade + 1)) - 1:
            chosen = np.flatnonzero(grade == rank)
            middle, spread, total = centre[chosen], sd[chosen], np.zeros(len(chosen))
            for point, weight in zip(*_normal_rule(2.0**rank), strict=True):
                total += weight * self.mean(middle + point * spread)
            result[chosen] = total
        return result

    def log_constant(self, response: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return _log_factorial(trials) - _log_factorial(response) - _log_factorial(trials - response)

    def rough_shift(self, total: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self.link((total + 0.5) / (size + 1)) - self.link((expected + 0.5) / (size + 1))


class Poisson:
    name, link_name = "poisson", "log"

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return _exp(predictor)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def on_grid(self, predictor: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if _factors(predictor, step):
            mean = np.exp(predictor) * np.exp(step)
        else:
            mean = _exp(predictor + step)
        return mean, mean

    def average_mean(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return _exp(centre + variance / 2)

    def log_constant(self, response: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -_log_factorial(response)

    def rough_shift(self, total: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((total + 0.5) / (expected + 0.5))


class Gaussian:
    name, link_name = "gaussian", "identity"

    def link(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return predictor

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def on_grid(self, predictor: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = predictor + step
        return mean**2 / 2, mean

    def average_mean(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return centre

    def log_constant(self, response: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.full(len(response), -np.log(2 * np.pi) / 2)

    def rough_shift(self, total: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (total - expected) / (size + 1)


FAMILIES: dict[str, Family] = {"binomial": Binomial(), "gaussian": Gaussian(), "poisson": Poisson()}


@cache
def hermite_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite points and weights for an average over the standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return points, weights / weights.sum()


@cache
def _normal_rule(sd: float) -> tuple[np.ndarray, np.ndarray]:
    """A rule that averages a logistic curve over a normal of at most this sd, to about 1e-7."""
    if sd <= 1:
        return hermite_rule(7 if sd <= 0.5 else 13)
    points = np.linspace(-7, 7, int(14 * sd) + 1)
    weights = np.exp(-(points**2) / 2)
    return points, weights / weights.sum()


def _exp(values: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(values, MAX_EXPONENT))


def _factors(predictor: np.ndarray, step: np.ndarray) -> bool:
    """Whether exp(predictor) · exp(step) is safe. It needs far fewer exponentials."""
    return bool(max(predictor.max(), step.max()) < MAX_EXPONENT / 2)


def _log_factorial(values: np.ndarray) -> np.ndarray:
    if ((values == 0) | (values == 1)).all():  # binary rows are spared the import
        return np.zeros(len(values))
    from scipy.special import gammaln

    return gammaln(values + 1)
