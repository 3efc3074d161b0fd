"""Sums in the order of a score, in bounded space: for AUC, calibration and quantiles.

A bin holds the scores whose binary forms begin alike. The bins are the finest that keep their
number within a limit, so they depend on the set of scores and not on how it was cut into parts.
"""

from dataclasses import dataclass

import numpy as np

NOISE_BITS = 16  # scores that agree to eleven digits are tied: the rest may be rounding error


def order_keys(scores: np.ndarray) -> np.ndarray:
    """Integers in the order of the scores, and equal where those are tied."""
    bits = (scores + 0.0).view(np.int64)  # adding 0 turns −0 into 0
    return np.sign(bits) * ((np.abs(scores).view(np.int64) + 2 ** (NOISE_BITS - 1)) >> NOISE_BITS)


@dataclass(frozen=True)
class Histogram:
    keys: np.ndarray  # (bins,) ascending `order_keys`, without their last `shift` bits
    sums: np.ndarray  # (quantities, bins)
    shift: int
    limit: int

    @staticmethod
    def of(scores: np.ndarray, quantities: np.ndarray, limit: int) -> "Histogram":
        return Histogram.of_keys(order_keys(scores), quantities, limit)

    @staticmethod
    def of_keys(keys: np.ndarray, quantities: np.ndarray, limit: int) -> "Histogram":
        return _binned(keys, quantities, 0, limit)

    def merge(self, other: "Histogram") -> "Histogram":
        shift = max(self.shift, other.shift)
        keys = np.concatenate([part.keys >> (shift - part.shift) for part in (self, other)])
        return _binned(keys, np.hstack([self.sums, other.sums]), shift, self.limit)

    def quantile_sums(self, groups: int) -> np.ndarray:
        """The sums of up to `groups` runs of bins, about equal in the first quantity."""
        size = self.sums[0]
        group = (groups * (np.cumsum(size) - size / 2) / size.sum()).astype(int)
        return np.add.reduceat(self.sums, _starts(np.minimum(group, groups - 1)), axis=1)


def _binned(keys: np.ndarray, quantities: np.ndarray, shift: int, limit: int) -> Histogram:
    keys, place = np.unique(keys, return_inverse=True)
    sums = np.array([np.bincount(place, quantity, len(keys)) for quantity in quantities], float)
    while len(keys) > limit:
        keys, shift = keys >> 1, shift + 1
        starts = _starts(keys)
        if len(starts) < len(keys):
            keys, sums = keys[starts], np.add.reduceat(sums, starts, axis=1)
    return Histogram(keys, sums, shift, limit)


def _starts(ascending: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.r_[True, ascending[1:] != ascending[:-1]])
