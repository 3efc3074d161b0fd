"""Random numbers that are a function of a key, so they do not depend on where they are drawn.

Every draw inverts a distribution function. With the keys held, a small change of the parameters
therefore changes few draws, and those by little.
"""

from collections.abc import Callable, Iterator
from enum import IntEnum

import numpy as np

from mlh_spark.core.hashing import mix

SMALL_MEAN = 40.0  # up to here, adding up the probabilities is faster than SciPy's search
MOST_TERMS = 150  # under such a mean, the chance of a larger count is below rounding
HUGE_MEAN = 1e9  # from here SciPy's Poisson search may fail, and the normal quantile serves


class Purpose(IntEnum):
    """Keeps the uses of one seed independent."""

    EFFECT = 1
    RESPONSE = 2
    HOLD_OUT = 3
    CHILD = 4


def uniforms(keys: np.ndarray, seed: int, purpose: Purpose, *stream: int) -> np.ndarray:
    """A number strictly between 0 and 1 for each 64-bit key."""
    return to_uniform(random_hashes(keys, seed, purpose, *stream))


def random_hashes(keys: np.ndarray, seed: int, purpose: Purpose, *stream: int) -> np.ndarray:
    """64 random bits for each 64-bit key."""
    salt = np.random.SeedSequence(seed, spawn_key=(int(purpose), *stream))
    return mix(mix(keys) ^ salt.generate_state(1, np.uint64))


def salted(hashes: np.ndarray, salt: int) -> np.ndarray:
    """New hashes, independent of those for any other salt."""
    return mix(hashes ^ mix(np.array([salt % 2**64], np.uint64)))


def to_uniform(hashes: np.ndarray) -> np.ndarray:
    """A number strictly between 0 and 1 for each hash."""
    return ((hashes >> np.uint64(12)) + 0.5) / 2**52


def multinomial_split(
    units: np.ndarray, hashes: np.ndarray, parts: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Send each of the `units` of every row to a random part.

    Yields for each part the rows that it has units of, and how many. This is a multinomial draw,
    made as one binomial draw for each part from what the earlier parts left.
    """
    rows, left = np.arange(len(units)), units
    for part in range(parts - 1):
        share = np.full(len(rows), 1 / (parts - part))
        taken = binomial_quantile(to_uniform(salted(hashes[rows], part)), left, share)
        yield rows[taken > 0], taken[taken > 0]
        remains = left > taken
        rows, left = rows[remains], (left - taken)[remains]
    yield rows, left


def binomial_quantile(chance: np.ndarray, trials: np.ndarray, rate: np.ndarray) -> np.ndarray:
    mirrored = rate > 0.5  # then count the failures
    chance, rate = np.where(mirrored, 1 - chance, chance), np.where(mirrored, 1 - rate, rate)
    large, odds = trials * rate > SMALL_MEAN, rate / (1 - rate)
    none = np.where(large, 1, np.exp(trials * np.log1p(-rate)))
    counts = _count_up(chance, none, lambda k, i: (trials[i] - k) * odds[i] / (k + 1))
    if large.any():
        from scipy.stats import binom

        counts[large] = binom.ppf(chance[large], trials[large], rate[large])
    counts = np.minimum(counts, trials)
    return np.where(mirrored, trials - counts, counts)


def poisson_quantile(chance: np.ndarray, mean: np.ndarray) -> np.ndarray:
    large, huge = mean > SMALL_MEAN, mean > HUGE_MEAN
    counts = _count_up(chance, np.where(large, 1, np.exp(-mean)), lambda k, i: mean[i] / (k + 1))
    if large.any():
        from scipy.stats import norm, poisson

        counts[large & ~huge] = poisson.ppf(chance[large & ~huge], mean[large & ~huge])
        counts[huge] = np.rint(mean[huge] + np.sqrt(mean[huge]) * norm.ppf(chance[huge]))
    return counts


def negative_binomial_quantile(
    chance: np.ndarray, mean: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """Of counts with the variance mean + mean² / shape."""
    large, decay = mean > SMALL_MEAN, mean / (shape + mean)
    none = np.where(large, 1, np.exp(-shape * np.log1p(mean / shape)))
    counts = _count_up(chance, none, lambda k, i: (shape[i] + k) * decay[i] / (k + 1))
    far = large | (counts == MOST_TERMS)  # its tail is long even where its mean is small
    if far.any():
        from scipy.stats import nbinom

        counts[far] = nbinom.ppf(chance[far], shape[far], (shape / (shape + mean))[far])
    return counts


def _count_up(
    chance: np.ndarray, none: np.ndarray, ratio: Callable[[int, np.ndarray], np.ndarray]
) -> np.ndarray:
    """The least k with P(0) + … + P(k) ≥ chance, from P(0) and P(k + 1) / P(k) at some places."""
    counts, places = np.zeros(len(chance)), np.arange(len(chance))
    mass, left = none, chance - none
    for count in range(MOST_TERMS):
        more = np.flatnonzero(left > 0)
        if not len(more):
            break
        places = places[more]
        counts[places] = count + 1
        mass = mass[more] * ratio(count, places)
        left = left[more] - mass
    return counts
