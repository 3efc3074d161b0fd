"""Binomial-Beta: y ~ Binomial(n, θ), and θ ~ Beta(r p, r (1 − p)) with logit p = η."""

import numpy as np
from scipy.special import betainc, betaincinv, betaln, expit, logit

from mlh_spark.conjugate.family import GroupPosterior, Shrinkage, Slopes
from mlh_spark.conjugate.special import digamma_rise, trigamma_tetragamma


class BinomialBeta:
    """Implements `Family`; the posterior is a beta that matches two moments."""

    name = "binomial"
    title = "Binomial-Beta"
    size_name = "trials"
    spread_name = "r"
    spread_sign = -1

    def link(self, mean: np.ndarray) -> np.ndarray:
        return logit(mean)

    def observed(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        return response / size

    def unit_variance(self, size: np.ndarray) -> np.ndarray:
        return 1 / size

    def informative(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (response > 0) & (response < size)

    def rough_link(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        pooled = (response.sum(-1, keepdims=True) + 0.5) / (size.sum() + 1)
        prior_trials = 1 / (pooled * (1 - pooled))
        return logit((response + prior_trials * pooled) / (size + prior_trials))

    def misfit(self, response: np.ndarray, size: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return (response / size - expit(eta)) ** 2 / (expit(eta) * expit(-eta))

    def log_marginal(
        self, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> np.ndarray:
        a, b = _prior_counts(eta, alpha)
        return betaln(a + response, b + (size - response)) - betaln(a, b)

    def slopes(
        self, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> Slopes:
        """By the chain rule through a and b: ∂a/∂η = −∂b/∂η = g, and ∂/∂α negates a, b and g."""
        r, p, q = np.exp(-alpha), expit(eta), expit(-eta)
        a, b, g, tilt = r * p, r * q, r * p * q, q - p
        a1, a2, a3 = _rising_slopes(a, response)
        b1, b2, b3 = _rising_slopes(b, size - response)
        pull, bend, drift = g * (a1 - b1), g * g * (a2 + b2), g * (a * a2 - b * b2)
        return Slopes(
            alpha=r * digamma_rise(r, size) - a * a1 - b * b1,
            eta=pull,
            eta_alpha=-pull - drift,
            weight=-tilt * pull - bend,
            weight_eta=-(1 - 6 * p * q) * pull - 3 * tilt * bend - g * g * g * (a3 - b3),
            weight_alpha=tilt * (pull + drift) + 2 * bend + g * g * (a * a3 + b * b3),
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
        observed = response / size
        prior_mean, prior_variance = _prior_mean_moments(eta, eta_variance)
        gap = observed - prior_mean
        mean = rest * observed + b * prior_mean
        within = (
            observed * (1 - observed) * rest
            + (2 * observed - 1) * gap * (b * rest - b_variance)
            - (gap**2 + prior_variance) * (b * b * rest + (1 - 3 * b) * b_variance - b_third)
        )
        variance = within / size + b_variance * gap**2 + (b * b + b_variance) * prior_variance
        total = mean * (1 - mean) / variance - 1
        hits, misses, tail = total * mean, total * (1 - mean), (1 - level) / 2
        lower, upper = betaincinv(hits, misses, tail), betaincinv(hits, misses, 1 - tail)
        return GroupPosterior(prior_mean, b, mean, np.sqrt(variance), lower, upper)

    def draw(
        self, random: np.random.Generator, size: np.ndarray, eta: np.ndarray, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        truth = random.beta(*_prior_counts(eta, alpha))
        return truth, random.binomial(size.astype(np.int64), truth).astype(float)

    def conditional_cdf(
        self, at: np.ndarray, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: float
    ) -> np.ndarray:
        a, b = _prior_counts(eta, alpha)
        return betainc(a + response, b + (size - response), at)


def _prior_counts(eta: np.ndarray, alpha: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    return np.exp(-alpha) * expit(eta), np.exp(-alpha) * expit(-eta)


def _rising_slopes(x: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three derivatives in x of log Γ(x + count) − log Γ(x)."""
    second_end, third_end = trigamma_tetragamma(x + count)
    second, third = trigamma_tetragamma(x)
    return digamma_rise(x, count), second_end - second, third_end - third


def _prior_mean_moments(eta: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance of the Beta(b₁, b₀) whose odds have the moments of exp N(η, variance).

    With M the mean odds, b₀ = 2 + (1 + M) / (M (exp variance − 1)) and b₁ = M (b₀ − 1). Both are
    divided by b₀ − 1 here, so that a variance of 0 needs no case of its own.
    """
    log_odds = eta + variance / 2
    hit, miss = expit(log_odds), expit(-log_odds)
    excess = -hit * np.expm1(-variance)
    slack = miss * excess / (excess + np.exp(-variance))  # miss / (b₀ − 1)
    mean = hit / (1 + slack)
    return mean, mean * (1 - mean) * slack / (1 + 2 * slack)
