"""Packing codes into keys, and counting and sorting the keys: most of the work of a tally.

NumPy's AVX-512 sort is about five times slower on some AMD processors than its AVX2 one. The
optional radix sort (`_radix.c`) does not depend on the processor, and skips runs of equal keys.
"""

from collections.abc import Sequence

import numpy as np

from mlh_spark.core.compiled import compiled


def sort_keys(keys: np.ndarray, low_bits: int = 0) -> None:
    """Sort non-negative integers in place. Their lowest bits need not take part."""
    assert keys.dtype == np.int64 and 0 <= low_bits < 64
    if module := compiled("_radix"):
        module.sort_keys((keys, np.empty_like(keys)), low_bits)
    else:
        keys.sort()


def key_order(keys: np.ndarray) -> np.ndarray:
    """`argsort` of non-negative 64-bit integers. Each row's number goes in the low bits."""
    row_bits = len(keys).bit_length()
    dropped = max(int(keys.max(initial=0)).bit_length() + row_bits - 63, 0)
    order = (keys >> keys.dtype.type(dropped)).view(np.int64) << row_bits
    order |= np.arange(len(keys))
    sort_keys(order, row_bits)
    order &= (1 << row_bits) - 1
    return order[np.argsort(keys[order], kind="stable")] if dropped else order  # nearly in order


def pack_codes(columns: Sequence[np.ndarray], bits: Sequence[int], rows: int) -> np.ndarray:
    """Non-negative codes side by side in one int64, the first column in the highest bits."""
    assert sum(bits) < 64
    kept = [(column, width) for column, width in zip(columns, bits, strict=True) if width]
    if module := compiled("_radix"):
        keys = np.empty(rows, np.int64)
        arrays = tuple(np.ascontiguousarray(column) for column, _ in kept)
        widths, sizes = [width for _, width in kept], [array.itemsize for array in arrays]
        module.pack_codes(arrays, np.array(widths, np.int64), np.array(sizes, np.int64), keys)
        return keys
    keys = np.zeros(rows, np.int64)
    for column, width in kept:
        keys <<= width
        keys |= column
    return keys


def sum_by_key(keys: np.ndarray, counts: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in any order, and the sum of each one's counts, which are 1 by default.

    `keys` is overwritten.
    """
    if module := compiled("_radix"):
        sums = np.empty(len(keys), np.int64)
        given = sums[:0] if counts is None else np.ascontiguousarray(counts, np.int64)
        found = module.sum_by_key(keys, sums, given)
        return keys[:found], sums[:found].copy()
    if counts is None:
        return np.unique(keys, return_counts=True)
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return keys[order[starts]], np.add.reduceat(counts[order], starts)
