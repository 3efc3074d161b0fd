"""The distinct rows of integer codes, at a cost that follows the rows and not the combinations."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.core.sorting import sort_keys

KEY_LIMIT = 2**63
"""How many combinations one packed int64 key can tell apart."""

SAMPLE = 4096  # values; if 99% of so many differ, their column has 200,000 or more


def distinct_rows(
    codes: Sequence[np.ndarray], sizes: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Group the rows of one or more columns, where `0 <= codes[j] < sizes[j]`.

    Returns one row of each group, and the group of each row. Groups are numbered in lexicographic
    order of their codes.
    """
    key = np.zeros(len(codes[0]), np.int64)
    span = 1
    for column, size in zip(codes, map(int, sizes), strict=True):
        if span * size >= KEY_LIMIT:
            rows, key = _rank(key, span)
            span = len(rows)
        if span * size >= KEY_LIMIT:
            rows, column = _rank(column.astype(np.int64), size)
            size = len(rows)
        key *= size
        np.add(key, column, out=key, dtype=np.int64, casting="unsafe")
        span *= size
    return _rank(key, span)


def rarely_repeats(column: pa.ChunkedArray) -> bool:
    """Whether this is a long column of floats that nearly all differ, and so not worth grouping."""
    if column.type not in (pa.float32(), pa.float64()) or len(column) < SAMPLE:
        return False
    # Neighbours are taken too, since sorted rows would otherwise hide their repeats.
    spaced = np.arange(SAMPLE // 2) * (len(column) // (SAMPLE // 2))
    return len(column.take(to_arrow(np.append(spaced, spaced + 1))).unique()) > 0.99 * SAMPLE


def run_starts(ordered: np.ndarray) -> np.ndarray:
    """Mark the first of each run of equal values."""
    starts = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=starts[1:])
    return starts


def _rank(key: np.ndarray, span: int) -> tuple[np.ndarray, np.ndarray]:
    """One row of each distinct key, and each row's dense rank, for keys below `span`."""
    count = len(key)
    if span <= 4 * count:  # a table of all possible keys is cheaper than a sort
        row_of = np.full(span, -1, np.int64)
        row_of[key] = np.arange(count)
        present = row_of >= 0
        return row_of[present], (np.cumsum(present) - 1)[key]

    row_bits = count.bit_length()
    if span << row_bits <= KEY_LIMIT:  # sorting values is several times faster than argsort
        ordered = (key << row_bits) | np.arange(count)
        sort_keys(ordered, row_bits)
        order = ordered & ((1 << row_bits) - 1)
        ordered >>= row_bits
    else:
        order = np.argsort(key)
        ordered = key[order]
    starts = run_starts(ordered)
    inverse = np.empty(count, np.int64)
    inverse[order] = np.cumsum(starts) - 1
    return order[starts], inverse
