"""How well Markov chains have mixed (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

Every function takes one parameter's draws as (chains, draws).
"""

import numpy as np
from scipy.special import ndtri


def r_hat(draws: np.ndarray) -> float:
    """Rank-normalised split R-hat: the larger of those for the location and for the spread."""
    ratios = []
    for values in (draws, np.abs(draws - np.median(draws))):
        within, pooled = _variances(_normal_scores(_halves(values)))
        ratios.append(pooled / within)
    return float(np.sqrt(max(ratios)))


def bulk_size(draws: np.ndarray) -> float:
    """The effective sample size of the ranks."""
    return _effective_size(_normal_scores(_halves(draws)))


def mean_error(draws: np.ndarray) -> float:
    """The Monte Carlo standard error of the mean."""
    return float(draws.std() / np.sqrt(_effective_size(_halves(draws))))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Tied draws, which a rejected proposal leaves, share their average rank."""
    ordered = np.sort(draws, axis=None)
    rank = (ordered.searchsorted(draws, "left") + ordered.searchsorted(draws, "right") + 1) / 2
    return ndtri((rank - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: np.ndarray) -> tuple[float, float]:
    """Within chains, and of all chains pooled. Chains that never move get a huge ratio."""
    within = draws.var(axis=1, ddof=1).mean()
    pooled = within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(ddof=1)
    pooled = max(pooled, 1e-200)
    return max(within, 1e-12 * pooled), pooled


def _effective_size(draws: np.ndarray) -> float:
    """Add the autocorrelations in pairs while these stay positive, and keep the pairs falling."""
    length = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    within, pooled = _variances(draws)
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
