"""The Gaussian family, with the identity link. Its cumulant is η² / 2."""

from typing import ClassVar, TypeVar

import numpy as np

from mlh_spark.core.family import CanonicalForm, Family

ROW_CONSTANT = -np.log(2 * np.pi) / 2

Constant = TypeVar("Constant", float, np.ndarray)


def weighted_rows(constant: Constant) -> Constant:
    """How many rows a sum of `log_constant` is over. With precisions, their size does not say."""
    return constant / ROW_CONSTANT


class Gaussian(Family):
    name, link_name, support = "gaussian", "identity", "real"
    kernel: ClassVar[str | None] = None

    def link(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return predictor

    def average_mean(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return centre

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def link_variance(self, mean: float) -> float:
        return 1.0

    def unit_deviance(self, response: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return (response - mean) ** 2

    def log_constant(self, response: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.full(len(response), ROW_CONSTANT)

    def log_loss(
        self,
        response: np.ndarray,
        trials: np.ndarray | float,
        prediction: np.ndarray | float,
        variance: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        return (np.log(2 * np.pi * variance) + (response - prediction) ** 2 / variance) / 2

    def cdf(
        self, total: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr((total - size * mean) / np.sqrt(size * residual_variance))

    def quantile(
        self, chance: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        from scipy.special import ndtri

        return size * mean + np.sqrt(size * residual_variance) * ndtri(chance)

    @property
    def canonical(self) -> CanonicalForm:
        return self

    def on_grid(self, predictor: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = predictor + step
        return mean**2 / 2, mean

    def rough_shift(self, total: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (total - expected) / (size + 1)


FAMILY = Gaussian()
