"""The negative binomial family, with the log link. A count's variance is μ + μ² / θ.

At a given θ, a count y has the likelihood of y successes in y + θ trials, at the log-odds
η − log θ. That is its canonical form. The form leaves out log Γ(y + θ) − log Γ(θ), which needs
each row's own count, so rows with different counts stay in different cells.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlh_spark.core.draws import negative_binomial_quantile
from mlh_spark.core.families.binomial import Binomial
from mlh_spark.core.family import (
    TINY,
    CanonicalForm,
    CellExpectations,
    LogLinkFamily,
    ShapeTerms,
    bounded_exp,
    log_factorial,
    relative_entropy,
)
from mlh_spark.core.stirling import digamma_remainder, log_gamma_remainder
from mlh_spark.core.tree import Groups


class RareBinomial(Binomial):
    """The binomial cumulant with every digit at tiny odds, which a large θ multiplies up."""

    def on_grid(self, predictor: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        odds = bounded_exp(predictor + step)
        return np.log1p(odds), odds / (1 + odds)


@dataclass(frozen=True)
class NegativeBinomial(LogLinkFamily):
    shape: float = 1.0  # θ

    name, support = "negbinomial", "count"
    mean_name, amount_names = "mean count", ("rows", "weight", "events")
    splits_cells = True

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean + mean**2 / self.shape

    def unit_deviance(self, response: np.ndarray, mean: np.ndarray) -> np.ndarray:
        trials = (response + self.shape) * np.log1p((response - mean) / (mean + self.shape))
        return np.maximum(2 * (relative_entropy(response, mean) - trials), 0)

    def log_constant(self, response: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return -log_factorial(response)

    def log_loss(
        self,
        response: np.ndarray,
        trials: np.ndarray | float,
        prediction: np.ndarray | float,
        variance: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        events = response * np.log(np.maximum(prediction, TINY)) + self._log_rising(response)
        normaliser = (response + self.shape) * np.log1p(prediction / self.shape)
        return normaliser - events + log_factorial(response)

    def cdf(
        self, total: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        from scipy.stats import nbinom

        return nbinom.cdf(total, size * self.shape, self.shape / (self.shape + mean))

    def quantile(
        self, chance: np.ndarray, mean: np.ndarray, size: np.ndarray, residual_variance: float = 1.0
    ) -> np.ndarray:
        chance, mean, size = np.broadcast_arrays(chance, mean, size)
        return negative_binomial_quantile(chance, size * mean, size * self.shape)

    @property
    def canonical(self) -> CanonicalForm:
        return RareBinomial()

    def canonical_groups(self, groups: Groups) -> Groups:
        pooled = groups.pooled
        trials = pooled.total + self.shape * pooled.size
        return pooled.restated(trials, pooled.total, pooled.offset - np.log(self.shape))

    def with_shape(self, shape: float | None) -> "NegativeBinomial":
        return self if shape is None else replace(self, shape=shape)

    def shape_terms(self, groups: Groups, expected: CellExpectations) -> ShapeTerms:
        shape, pooled = self.shape, groups.pooled
        counts, frequency = groups.count_frequencies
        constant = frequency @ (self._log_rising(counts) + counts * np.log(shape))
        ratio = counts / shape
        rising = ratio - np.log1p(ratio) + digamma_remainder(counts + shape)
        rising -= digamma_remainder(shape)
        share = pooled.size / (pooled.total + shape * pooled.size)  # rows for each trial
        cells = (share * expected.cumulant - expected.total / shape).sum()
        information = (shape * share * expected.total) ** 2 @ (0.5 / pooled.size)
        return ShapeTerms(constant, shape**2 * (frequency @ rising + cells), information)

    def at_largest_shape(self) -> str:
        return (
            "the counts show no overdispersion: the shape is as good as infinite, and this is the "
            "fit of the poisson family"
        )

    def _log_rising(self, counts: np.ndarray) -> np.ndarray:
        """log Γ(y + θ) − log Γ(θ) − y log θ, which goes to 0 as θ grows."""
        shape = self.shape
        remainder = log_gamma_remainder(counts + shape) - log_gamma_remainder(shape)
        return (counts + shape - 0.5) * np.log1p(counts / shape) - counts + remainder


FAMILY = NegativeBinomial()
