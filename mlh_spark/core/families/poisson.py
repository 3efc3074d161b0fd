"""The Poisson family, with the log link. Its cumulant is exp η."""

from typing import ClassVar

import numpy as np

from mlh_spark.core.draws import poisson_quantile
from mlh_spark.core.family import (
    TINY,
    CanonicalForm,
    LogLinkFamily,
    exp_of_sum,
    log_factorial,
    relative_entropy,
)


class Poisson(LogLinkFamily):
    name, support = "poisson", "count"
    mean_name, amount_names = "mean count", ("rows", "weight", "events")
    kernel: ClassVar[str | None] = "exponential"

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def unit_deviance(self, response: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.maximum(2 * (relative_entropy(response, mean) - (response - mean)), 0)

    def log_constant(self, response: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -log_factorial(response)

    def log_loss(
        self,
        response: np.ndarray,
        trials: np.ndarray | float,
        prediction: np.ndarray | float,
        variance: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        events = response * np.log(np.maximum(prediction, TINY))
        return prediction - events + log_factorial(response)

    def cdf(
        self, total: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        from scipy.stats import poisson

        return poisson.cdf(total, size * mean)

    def quantile(
        self, chance: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        return poisson_quantile(chance, size * mean)

    @property
    def canonical(self) -> CanonicalForm:
        return self

    def on_grid(self, predictor: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = exp_of_sum(predictor, step)
        return mean, mean

    def rough_shift(self, total: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((total + 0.5) / (expected + 0.5))


FAMILY = Poisson()
