"""The gamma family, with the log link. A response's variance is μ² / ν.

A row's log-likelihood is −ν η − ν y exp(−η) + ν log ν − log Γ(ν) + (ν − 1) log y. So in canonical
form a cell's total is −ν times its rows, its size is ν Σ y, and the cumulant is exp(−η).
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mlh_spark.core.family import (
    TINY,
    CanonicalForm,
    CellExpectations,
    LogLinkFamily,
    ShapeTerms,
    bounded_exp,
    exp_of_sum,
)
from mlh_spark.core.stirling import digamma_remainder, log_gamma_remainder, trigamma_remainder
from mlh_spark.core.tree import Groups


class Reciprocal:
    """The cumulant exp(−η)."""

    kernel: ClassVar[str | None] = "reciprocal"

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return -bounded_exp(-predictor)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return -mean

    def on_grid(self, predictor: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cumulant = exp_of_sum(-predictor, -step)
        return cumulant, -cumulant

    def rough_shift(self, total: np.ndarray, expected: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((0.5 - expected) / (0.5 - total))


@dataclass(frozen=True)
class Gamma(LogLinkFamily):
    shape: float = 1.0  # ν

    name, support = "gamma", "positive"

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean**2 / self.shape

    def unit_deviance(self, response: np.ndarray, mean: np.ndarray) -> np.ndarray:
        ratio = response / np.maximum(mean, TINY)
        return np.maximum(2 * (ratio - 1 - np.log(ratio)), 0)

    def log_constant(self, response: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -np.log(response)

    def log_loss(
        self,
        response: np.ndarray,
        trials: np.ndarray | float,
        prediction: np.ndarray | float,
        variance: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        deviance = self.unit_deviance(response, np.asarray(prediction))
        return self.shape * deviance / 2 + np.log(response) - self._log_peak()

    def cdf(
        self, total: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        from scipy.special import gammainc

        return gammainc(size * self.shape, self.shape * np.maximum(total, 0) / mean)

    def quantile(
        self, chance: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        from scipy.special import gammaincinv

        return np.maximum(gammaincinv(size * self.shape, chance) * mean / self.shape, TINY)

    @property
    def canonical(self) -> CanonicalForm:
        return Reciprocal()

    def canonical_groups(self, groups: Groups) -> Groups:
        return groups.restated(self.shape * groups.total, -self.shape * groups.size, groups.offset)

    def with_shape(self, shape: float | None) -> "Gamma":
        return self if shape is None else replace(self, shape=shape)

    def shape_terms(self, groups: Groups, expected: CellExpectations) -> ShapeTerms:
        shape, rows = self.shape, groups.size.sum()
        misfit = groups.size @ expected.predictor + expected.cumulant.sum() / shape - rows
        return ShapeTerms(
            rows * (self._log_peak() + shape),
            shape**2 * (misfit - rows * float(digamma_remainder(shape))),
            shape**4 * rows * float(trigamma_remainder(shape)),
        )

    def constant_terms(self, constant: float) -> ShapeTerms:
        return ShapeTerms((1 - self.shape) * constant, self.shape**2 * constant)

    def _log_peak(self) -> float:
        """ν log ν − ν − log Γ(ν): the log density of log y at y = μ."""
        return float(np.log(self.shape / (2 * np.pi)) / 2 - log_gamma_remainder(self.shape))


FAMILY = Gamma()
