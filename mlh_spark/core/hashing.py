"""Stable 64-bit hashes of arrays. They choose buckets, orders and seeds, never an identity."""

import numpy as np

BLOCK = 16_384  # rows that are hashed at a time, so that they stay in cache


def mix(values: np.ndarray) -> np.ndarray:
    """Scramble unsigned 64-bit integers with the SplitMix64 finaliser."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def hash_rows(*tables: np.ndarray) -> np.ndarray:
    """One hash for each row of some float64 matrices, side by side."""
    hashes = np.zeros(len(tables[0]), np.uint64)
    for start in range(0, len(hashes), BLOCK):
        block = hashes[start : start + BLOCK]
        for column in (part for table in tables for part in table[start : start + BLOCK].T):
            block[:] = mix(block ^ (column + 0.0).view(np.uint64))  # adding 0 turns −0 into 0
    return hashes


def hash_texts(text: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """One hash for each run of bytes `text[offsets[i] : offsets[i + 1]]`."""
    rank = np.arange(offsets[0], offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
    terms = mix((rank * 256 + text[offsets[0] : offsets[-1]]).astype(np.uint64))
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(terms)])
    return mix(np.diff(sums[offsets - offsets[0]]))
