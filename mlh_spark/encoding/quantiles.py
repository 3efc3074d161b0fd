"""Exact order statistics of values that are spread over a cluster, in bounded memory.

Each pass makes a histogram of the values' binary forms, and the next looks only into the bins that
hold the wanted ranks. Up to `BINS` distinct values take one pass, and billions take two or three.
"""

from collections.abc import Callable

import numpy as np

from mlh_spark.arrays.histogram import Histogram

BINS = 2**16
_MAGNITUDE = np.int64(2**63 - 1)

Summarise = Callable[[np.ndarray, np.ndarray], Histogram]
"""From some values and their whole weights."""


def value_histogram(values: np.ndarray, weights: np.ndarray) -> Histogram:
    return Histogram.of_keys(_keys(values), weights[None], BINS)


def quantiles(
    histogram: Histogram, chances: np.ndarray, again: Callable[[Summarise], Histogram]
) -> np.ndarray:
    """R's default `quantile`. `again` merges a summary of all the values in `histogram`."""
    position = (histogram.sums.sum() - 1) * chances
    ranks = np.concatenate([np.floor(position), np.ceil(position)])
    while True:
        weight = histogram.sums[0]
        ends = np.cumsum(weight)
        place = np.minimum(np.searchsorted(ends, ranks, side="right"), len(ends) - 1)
        if not histogram.shift:
            break
        chosen = np.unique(place)
        skipped = ends[chosen] - np.cumsum(weight[chosen])
        ranks = ranks - skipped[np.searchsorted(chosen, place)]
        histogram = again(_within(histogram.keys[chosen], histogram.shift))
    low, high = np.split(_flipped(histogram.keys[place]).view(float), 2)
    return low + (position - np.floor(position)) * (high - low)


def _within(bins: np.ndarray, shift: int) -> Summarise:
    def summarise(values: np.ndarray, weights: np.ndarray) -> Histogram:
        kept = np.isin(_keys(values) >> shift, bins)
        return value_histogram(values[kept], weights[kept])

    return summarise


def _keys(values: np.ndarray) -> np.ndarray:
    """Integers in the order of the values."""
    return _flipped((values + 0.0).view(np.int64))


def _flipped(bits: np.ndarray) -> np.ndarray:
    return np.where(bits < 0, bits ^ _MAGNITUDE, bits)
