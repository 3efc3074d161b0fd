"""A tally that leaves the rows as they are, where a continuous column makes nearly all distinct."""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.arrays.distinct import rarely_repeats
from mlh_spark.encoding.frame import COUNT
from mlh_spark.engines.machine import usable_memory

MEMORY_SHARE = 1 / 32  # a fit needs about ten times its rows' memory
MAX_TABLES = 1_000  # each costs the later passes a few milliseconds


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
        if room < 0 or len(tables) == MAX_TABLES:
            return None
        if not tables and not any(map(rarely_repeats, table.columns)):
            return None
        if COUNT not in table.column_names:
            table = table.append_column(COUNT, to_arrow(np.ones(len(table), np.int64)))
        tables.append(table)
    return tables or None
