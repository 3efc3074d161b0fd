"""Hashes of text labels, and an estimate of how many distinct hashes there are."""

import numpy as np
import pyarrow as pa

from mlh_spark.core.hashing import hash_texts

SKETCH_BUCKETS = 4096  # gives an error of about 1.6%


def hash_labels(labels: pa.Array) -> np.ndarray:
    """A hash for each label, and a last one of 0 for the code −1 of a missing label."""
    if not len(labels):
        return np.zeros(1, np.uint64)
    _, offsets, text = labels.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(labels) + 1, 4 * labels.offset)
    return np.append(hash_texts(np.frombuffer(text, np.uint8), bounds), np.uint64(0))


def distinct_sketch(hashes: np.ndarray) -> np.ndarray:
    """The least hash in each bucket, scaled to (0, 1]. Sketches merge by their minimum."""
    least = np.ones(SKETCH_BUCKETS)
    bucket = (hashes & np.uint64(SKETCH_BUCKETS - 1)).view(np.int64)
    np.minimum.at(least, bucket, (hashes >> np.uint64(12)).view(np.int64) / 2**52)
    return least


def distinct_count(sketch: np.ndarray) -> int:
    """The maximum-likelihood count: a bucket's least hash is exponential, cut off at 1."""
    return round(SKETCH_BUCKETS * np.count_nonzero(sketch < 1) / sketch.sum())
