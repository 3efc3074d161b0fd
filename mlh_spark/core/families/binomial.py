"""The binomial family, with the logit link. Its cumulant is log(1 + exp η)."""

from functools import cache
from typing import ClassVar

import numpy as np

from mlh_spark.core.draws import binomial_quantile
from mlh_spark.core.family import (
    TINY,
    CanonicalForm,
    Family,
    bounded_exp,
    can_factor,
    log_factorial,
    relative_entropy,
)
from mlh_spark.core.hermite import hermite_rule

MIN_SD, MAX_SD = 0.5, 1024  # the range that `normal_rule` has rules for
RULE_REACH = 7  # standard deviations to each side
_ALMOST_ONE = 1 - np.finfo(float).epsneg


class Binomial(Family):
    name, link_name, support = "binomial", "logit", "proportion"
    mean_name, size_name = "rate", "trials"
    amount_names = ("rows", "trials", "successes")
    kernel: ClassVar[str | None] = "logistic"

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean) - np.log1p(-mean)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        odds = bounded_exp(predictor)
        return odds / (1 + odds)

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
        grade = np.ceil(np.log2(np.clip(sd, MIN_SD, MAX_SD))).astype(int)
        for rank in np.flatnonzero(np.bincount(grade + 1)) - 1:
            chosen = np.flatnonzero(grade == rank)
            middle, spread, total = centre[chosen], sd[chosen], np.zeros(len(chosen))
            for point, weight in zip(*normal_rule(2.0**rank), strict=True):
                total += weight * self.mean(middle + point * spread)
            result[chosen] = total
        return result

    def clip(self, mean: np.ndarray) -> np.ndarray:
        return np.clip(mean, TINY, _ALMOST_ONE)

    def at_limit(self, mean: np.ndarray) -> np.ndarray:
        return (mean <= TINY) | (mean >= _ALMOST_ONE)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def link_variance(self, mean: float) -> float:
        """That of the logistic distribution."""
        return np.pi**2 / 3

    def unit_deviance(self, response: np.ndarray, mean: np.ndarray) -> np.ndarray:
        both = relative_entropy(response, mean) + relative_entropy(1 - response, 1 - mean)
        return np.maximum(2 * both, 0)

    def log_constant(self, response: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return log_factorial(trials) - log_factorial(response) - log_factorial(trials - response)

    def log_loss(
        self,
        response: np.ndarray,
        trials: np.ndarray | float,
        prediction: np.ndarray | float,
        variance: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        rate = np.clip(prediction, TINY, _ALMOST_ONE)
        return -response * np.log(rate) - (trials - response) * np.log1p(-rate)

    def cdf(
        self, total: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        from scipy.stats import binom

        return binom.cdf(total, size, mean)

    def quantile(
        self, chance: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        return binomial_quantile(chance, size, mean)

    @property
    def canonical(self) -> CanonicalForm:
        return self

    def on_grid(self, predictor: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not can_factor(predictor, step):
            shifted = predictor + step
            return np.logaddexp(0, shifted), self.mean(shifted)
        odds = np.exp(predictor) * np.exp(step)
        normaliser = odds + 1
        odds /= normaliser
        return np.log(normaliser, out=normaliser), odds

    def rough_shift(self, total: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self.link((total + 0.5) / (size + 1)) - self.link((expected + 0.5) / (size + 1))


@cache
def normal_rule(sd: float) -> tuple[np.ndarray, np.ndarray]:
    """A rule that averages a logistic curve over a normal of at most this sd, to about 1e-7."""
    if sd <= 1:
        return hermite_rule(7 if sd <= MIN_SD else 13)
    points = np.linspace(-RULE_REACH, RULE_REACH, int(2 * RULE_REACH * sd) + 1)
    weights = np.exp(-(points**2) / 2)
    return points, weights / weights.sum()


FAMILY = Binomial()
