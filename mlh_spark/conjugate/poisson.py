"""Poisson-Gamma: y ~ Poisson(n θ), and θ ~ Gamma(r μ, r) with the mean μ = exp η known."""

import numpy as np
from scipy.special import gammainc, gammainccinv, gammaincinv, gammaln

from mlh_spark.conjugate.family import GroupPosterior, Shrinkage, Slopes
from mlh_spark.conjugate.special import digamma_rise


class PoissonGamma:
    """Implements `Family`; the posterior is a gamma that matches two moments."""

    name = "poisson"
    title = "Poisson-Gamma"
    size_name = "exposure"
    spread_name = "r"
    spread_sign = -1

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def observed(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        return response / size

    def unit_variance(self, size: np.ndarray) -> np.ndarray:
        return 1 / size

    def informative(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        return response > 0

    def rough_link(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((response + 0.5) / size)

    def misfit(self, response: np.ndarray, size: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return (response / size - np.exp(eta)) ** 2 / np.exp(eta)

    def log_marginal(
        self, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> np.ndarray:
        r, shape = np.exp(-alpha), np.exp(eta - alpha)
        rising = gammaln(shape + response) - gammaln(shape)
        return rising - shape * np.log1p(size / r) - response * np.log1p(r / size)

    def slopes(
        self, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> Slopes:
        """Only the slope in α: η is never estimated in this family."""
        r, shape = np.exp(-alpha), np.exp(eta - alpha)
        by_shape = digamma_rise(shape, response) - np.log1p(size / r)
        slope = (response * r - shape * size) / (r + size) - shape * by_shape
        zero = np.zeros_like(slope)
        return Slopes(slope, zero, zero, zero, zero, zero)

    def posterior(
        self,
        response: np.ndarray,
        size: np.ndarray,
        eta: np.ndarray,
        eta_variance: np.ndarray,
        shrinkage: Shrinkage,
        level: float,
    ) -> GroupPosterior:
        b, rest, b_variance, _ = shrinkage
        observed, prior_mean = response / size, np.exp(eta)
        mean = rest * observed + b * prior_mean
        within = observed * (rest**2 + b_variance) + prior_mean * (b * rest - b_variance)
        variance = within / size + b_variance * (observed - prior_mean) ** 2
        shape, scale, tail = mean**2 / variance, variance / mean, (1 - level) / 2
        lower, upper = scale * gammaincinv(shape, tail), scale * gammainccinv(shape, tail)
        return GroupPosterior(prior_mean, b, mean, np.sqrt(variance), lower, upper)

    def draw(
        self, random: np.random.Generator, size: np.ndarray, eta: np.ndarray, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        truth = random.gamma(np.exp(eta - alpha), np.exp(alpha))
        return truth, random.poisson(size * truth).astype(float)

    def conditional_cdf(
        self, at: np.ndarray, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: float
    ) -> np.ndarray:
        return gammainc(np.exp(eta - alpha) + response, (np.exp(-alpha) + size) * at)
