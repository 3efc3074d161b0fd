"""Counting the distinct rows of a stream of tables.

Each table is collapsed on its own thread. The results are merged whenever they outgrow what has
been merged so far, so the work is linear in the rows and the memory in the distinct rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.arrays.distinct import distinct_rows
from mlh_spark.arrays.label_hashes import hash_labels
from mlh_spark.cells.cells import places_by_bucket
from mlh_spark.core.hashing import hash_rows, mix
from mlh_spark.core.sorting import key_order, pack_codes, sum_by_key
from mlh_spark.encoding.frame import COUNT
from mlh_spark.engines.local.coded import Coded, decode, encode, in_use, narrow, unify
from mlh_spark.engines.local.threads import map_ahead

MERGE_ROWS = 1 << 21
BLOCK_ROWS = 1 << 16


class Counted(NamedTuple):
    columns: list[Coded]
    counts: np.ndarray


def collapse(table: pa.Table, names: Sequence[str]) -> Counted:
    """Count the rows of one table."""
    columns = [encode(table[name], name) for name in names]
    if COUNT in table.column_names:
        return _count(columns, to_numpy(table[COUNT].combine_chunks()))
    return _count(columns, None) if columns else Counted([], np.array([table.num_rows]))


def merged(parts: Iterable[Counted]) -> Counted | None:
    """Merges run on a thread of their own, while more parts are read."""
    held: list[Counted] = []
    merging: list[Future[Counted]] = []
    rows, limit = 0, MERGE_ROWS
    with ThreadPoolExecutor(1) as pool:
        for part in parts:
            if rows > limit:
                if merging:
                    held.append(merging.pop().result())
                    limit = max(MERGE_ROWS, 3 * len(held[-1].counts))
                merging.append(pool.submit(_merge, held))
                held, rows = [], 0
            held.append(part)
            rows += len(part.counts)
    if merging:
        held.append(merging.pop().result())
    return _merge(held) if held else None


def merge_all(parts: Iterable[Counted], names: Sequence[str]) -> pa.Table | None:
    """The tally, with strings encoded by one sorted dictionary a column; None without parts."""
    if (whole := merged(parts)) is None:
        return None
    columns, counts = whole
    return pa.Table.from_arrays([*map_ahead(decode, columns), to_arrow(counts)], [*names, COUNT])


def split(counted: Counted, buckets: int) -> Iterator[tuple[int, Counted]]:
    """Divide the rows by a hash of their values, so that equal rows of any tallies meet."""
    hashes = np.zeros(len(counted.counts), np.uint64)
    for codes, values in counted.columns:
        if values.type == pa.string():
            of_value = hash_labels(values)
        else:
            of_value = hash_rows(to_numpy(values).astype(float)[:, None])
        hashes = mix(hashes ^ of_value[codes])
    bucket_of = (hashes % np.uint64(buckets)).astype(np.min_scalar_type(-buckets))
    for bucket, rows in places_by_bucket(bucket_of):
        columns = [in_use(Coded(codes[rows], values)) for codes, values in counted.columns]
        yield bucket, Counted(columns, counted.counts[rows])


def _count(columns: Sequence[Coded], counts: np.ndarray | None, ordered: bool = False) -> Counted:
    """Sum the counts of equal rows; without counts, each row is one. `ordered` sorts them."""
    implied = _implied(columns)
    keys = {place: column for place, column in enumerate(columns) if place not in implied}
    found = _sum_counts(list(keys.values()), counts, ordered)
    result = dict(zip(keys, found.columns, strict=True))
    for place, (source, lookup) in implied.items():
        result[place] = Coded(lookup.take(result[source].codes), columns[place].values)
    return Counted([result[place] for place in range(len(columns))], found.counts)


def _implied(columns: Sequence[Coded]) -> dict[int, tuple[int, np.ndarray]]:
    """Columns to leave out until the rest fit one integer: those that another column determines.

    A label often names its parent too. Each comes with that other column, and its own code for
    each code of it.
    """
    implied: dict[int, tuple[int, np.ndarray]] = {}
    kept: list[int] = []
    excess = -_spare_bits(columns)
    for place in sorted(range(len(columns)), key=lambda place: -len(columns[place].values)):
        if excess <= 0:
            break
        for source in kept:
            if (lookup := _lookup(columns[source], columns[place])) is not None:
                implied[place], excess = (source, lookup), excess - columns[place].bits
                break
        else:
            kept.append(place)
    return implied


def _lookup(source: Coded, target: Coded) -> np.ndarray | None:
    """The target's code for each of the source's, if it has only one."""
    lookup = np.full(len(source.values), -1, np.int32)
    for start in range(0, len(source.codes), BLOCK_ROWS):
        block = slice(start, start + BLOCK_ROWS)
        codes, wanted = source.codes[block], target.codes[block]
        new = np.flatnonzero(lookup.take(codes) != wanted)
        codes, wanted = codes[new], wanted[new]
        if (lookup[codes] >= 0).any():
            return None
        lookup[codes] = wanted
        if (lookup[codes] != wanted).any():
            return None
    return narrow(lookup, target.values)


def _sum_counts(columns: Sequence[Coded], counts: np.ndarray | None, ordered: bool) -> Counted:
    codes = [column.codes for column in columns]
    if _spare_bits(columns) < 0:
        rows, group = distinct_rows(codes, [len(column.values) for column in columns])
        sums = np.zeros(len(rows), np.int64)
        np.add.at(sums, group, 1 if counts is None else counts)
        return Counted([Coded(column.codes[rows], column.values) for column in columns], sums)
    rows_in_all = len(codes[0] if counts is None else counts)
    keys, sums = sum_by_key(pack_codes(codes, [c.bits for c in columns], rows_in_all), counts)
    if ordered:
        order = key_order(keys)
        keys, sums = keys[order], sums[order]
    return Counted(_unpack(keys, columns), sums)


def _spare_bits(columns: Sequence[Coded]) -> int:
    return 63 - sum(column.bits for column in columns)


def _unpack(key: np.ndarray, columns: Sequence[Coded]) -> list[Coded]:
    unpacked = []
    for column in columns[::-1]:
        codes = narrow(key, column.values)
        codes &= (1 << column.bits) - 1
        unpacked.append(Coded(codes, column.values))
        key >>= column.bits
    return unpacked[::-1]


def _merge(parts: list[Counted]) -> Counted:
    """Merge the parts, emptying the list to free their memory."""
    columns = list(map_ahead(unify, zip(*(part.columns for part in parts), strict=True)))
    counts = np.concatenate([part.counts for part in parts])
    parts.clear()
    return _count(columns, counts, ordered=True)
