"""A tally that leaves the rows as they are, where a continuous column makes nearly all distinct."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.arrow import concatenate
from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.arrays.distinct import rarely_repeats
from mlh_spark.cells.cells import places_by_bucket
from mlh_spark.encoding.frame import COUNT
from mlh_spark.engines.local.threads import map_ahead
from mlh_spark.engines.machine import usable_memory

MEMORY_SHARE = 1 / 32  # a fit needs about ten times its rows' memory
JOINED_ROWS = 180_000  # each table costs the later passes some milliseconds, whatever its size


def uncounted(schema: pa.Schema, read: Callable[[], Iterator[pa.Table]]) -> list[pa.Table] | None:
    """The tables that `read` gives, with a `COUNT`; None if their rows had better be counted.

    Rows that differ within a table may yet repeat across many, so there is a limit to their size.
    """
    if not any(map(pa.types.is_floating, schema.types)):
        return None
    tables: list[pa.Table] = []
    room = MEMORY_SHARE * usable_memory()
    for table in read():
        room -= table.nbytes
        if room < 0:
            return None
        if not tables and not any(map(rarely_repeats, table.columns)):
            return None
        tables.append(table)
    if not tables:
        return None
    number = np.cumsum([0, *map(len, tables)])[:-1] // JOINED_ROWS
    runs = [[tables[place] for place in places] for _, places in places_by_bucket(number)]
    return list(map_ahead(partial(_joined, schema), runs))


def _joined(schema: pa.Schema, tables: list[pa.Table]) -> pa.Table:
    table = concatenate(tables, schema).combine_chunks()
    if COUNT in table.column_names:
        return table
    return table.append_column(COUNT, to_arrow(np.ones(len(table), np.int64)))
