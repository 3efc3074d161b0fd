"""The hashes that saved files hold. They are part of the formats, so they never change.

`core.hashing` only chooses buckets and seeds, and is free to change; nothing stored may use it.
"""

import numpy as np
import pyarrow as pa

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def splitmix64(values: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood), on unsigned 64-bit integers."""
    values = values + _INCREMENT
    for shift, factor in _ROUNDS:
        values ^= values >> np.uint64(shift)
        values *= np.uint64(factor)
    values ^= values >> np.uint64(31)
    return values


def label_hashes(labels: pa.Array) -> np.ndarray:
    """A hash of each string, and a last one of 0 for the code −1 of a missing label.

    With f for `splitmix64`, it is f(Σ f(256 i + byte i)) over the UTF-8 bytes, modulo 2⁶⁴.
    """
    hashes = np.zeros(len(labels) + 1, np.uint64)
    if len(labels):
        _, offsets, content = labels.buffers()
        bounds = np.frombuffer(offsets, np.int32, len(labels) + 1, 4 * labels.offset)
        text, bounds = np.frombuffer(content, np.uint8)[bounds[0] : bounds[-1]], bounds - bounds[0]
        places = np.arange(len(text)) - np.repeat(bounds[:-1], np.diff(bounds))
        sums = np.zeros(len(text) + 1, np.uint64)
        np.cumsum(splitmix64((256 * places + text).astype(np.uint64)), out=sums[1:])
        hashes[:-1] = splitmix64(np.diff(sums[bounds]))
    return hashes
