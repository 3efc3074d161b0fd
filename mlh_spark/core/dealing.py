"""Random numbers that follow from hashes, so that no partitioning or order of rows changes them."""

from collections.abc import Iterator

import numpy as np

from mlh_spark.core.hashing import mix

_SEARCH_MEAN = 30.0  # up to this mean a binomial quantile is found by adding up probabilities


def salted(hashes: np.ndarray, salt: int) -> np.ndarray:
    """New hashes, independent of those for any other salt."""
    return mix(hashes ^ mix(np.array([salt % 2**64], np.uint64)))


def uniforms(hashes: np.ndarray) -> np.ndarray:
    """A number strictly between 0 and 1 for each hash."""
    return ((hashes >> np.uint64(12)) + 0.5) / 2**52


def deal(
    units: np.ndarray, hashes: np.ndarray, parts: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Send each of the `units` of every row to a random part.

    Yields for each part the rows that it has units of, and how many. This is a multinomial draw,
    made as one binomial draw for each part from what the earlier parts left.
    """
    rows, left = np.arange(len(units)), units
    for part in range(parts - 1):
        taken = _binomial_quantile(uniforms(salted(hashes[rows], part)), left, 1 / (parts - part))
        yield rows[taken > 0], taken[taken > 0]
        remains = left > taken
        rows, left = rows[remains], (left - taken)[remains]
    yield rows, left


def _binomial_quantile(levels: np.ndarray, trials: np.ndarray, chance: float) -> np.ndarray:
    found, large = np.zeros(len(trials)), trials * chance > _SEARCH_MEAN
    if large.any():
        from scipy.stats import binom

        found[large] = binom.ppf(levels[large], trials[large], chance)
    rows = np.flatnonzero(~large)
    rest, mass, count = levels[rows], np.exp(trials[rows] * np.log1p(-chance)), 0
    while len(rows):
        further = (rest > mass) & (trials[rows] > count) & (mass > 0)
        rows, rest, mass = rows[further], (rest - mass)[further], mass[further]
        mass *= (trials[rows] - count) / (count + 1) * chance / (1 - chance)
        count += 1
        found[rows] = count
    return found
