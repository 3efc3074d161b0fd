"""Normal-Normal: y ~ N(θ, V) with V = se² known, and θ ~ N(η, A)."""

import numpy as np
from scipy.special import ndtr

from mlh_spark.conjugate.family import GroupPosterior, Shrinkage, Slopes
from mlh_spark.conjugate.special import skew_normal_interval


class NormalNormal:
    """Implements `Family`; the posterior is a skew-normal that matches three moments."""

    name = "gaussian"
    title = "Normal-Normal"
    size_name = "se"
    spread_name = "A"
    spread_sign = 1

    def link(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def observed(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        return response

    def unit_variance(self, size: np.ndarray) -> np.ndarray:
        return size**2

    def informative(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.ones(response.shape, dtype=bool)

    def rough_link(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        return response

    def misfit(self, response: np.ndarray, size: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return (response - eta) ** 2

    def log_marginal(
        self, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> np.ndarray:
        total = size**2 + np.exp(alpha)
        return -(np.log(total) + (response - eta) ** 2 / total) / 2

    def slopes(
        self, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> Slopes:
        weight = 1 / (size**2 + np.exp(alpha))
        rest = np.exp(alpha) * weight
        pull = weight * (response - eta)
        return Slopes(
            alpha=rest * (pull * (response - eta) - 1) / 2,
            eta=pull,
            eta_alpha=-rest * pull,
            weight=weight,
            weight_eta=np.zeros_like(pull),
            weight_alpha=-rest * weight,
        )

    def posterior(
        self,
        response: np.ndarray,
        size: np.ndarray,
        eta: np.ndarray,
        eta_variance: np.ndarray,
        shrinkage: Shrinkage,
        level: float,
    ) -> GroupPosterior:
        b, rest, b_variance, b_third = shrinkage
        gap = response - eta
        mean = eta + rest * gap
        sd = np.sqrt(size**2 * rest + b**2 * eta_variance + b_variance * gap**2)
        reach = gap / sd
        skewness = reach * (3 * (size / sd) ** 2 * b_variance - reach**2 * b_third)
        low, high = skew_normal_interval(skewness, level)
        return GroupPosterior(eta, b, mean, sd, mean + sd * low, mean + sd * high)

    def draw(
        self, random: np.random.Generator, size: np.ndarray, eta: np.ndarray, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        truth = random.normal(eta, np.exp(alpha / 2))
        return truth, random.normal(truth, size)

    def conditional_cdf(
        self, at: np.ndarray, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: float
    ) -> np.ndarray:
        rest = np.exp(alpha) / (size**2 + np.exp(alpha))
        return ndtr((at - eta - rest * (response - eta)) / (size * np.sqrt(rest)))
