"""A tally of a window's rows by day and cell, and choosing some of its days."""

from collections.abc import Sequence
from contextlib import ExitStack
from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.encoding.frame import COUNT, Frame
from mlh_spark.encoding.frozen import source_columns
from mlh_spark.engines.stored_tallies import in_memory
from mlh_spark.io.options import Conventions
from mlh_spark.ops.dates import Dated
from mlh_spark.ops.log_layout import LogLayout

DAY = "__mlh_day"  # int32, as `date.toordinal` gives it


def count_days(
    source: Frame,
    names: list[str],
    date_name: str,
    layout: LogLayout,
    days: Sequence[date],
    room: int,
    stack: ExitStack,
) -> tuple[Frame, pa.Table | None]:
    """The distinct rows of some days, with `DAY` and `COUNT`; as a table too, if it fits `room`.

    Closing the `stack` frees them.
    """
    [column] = source_columns([date_name], source.schema)
    add_day = partial(_with_day, column, layout.order, source.conventions, days)

    def tally(rows: Frame, names: list[str]) -> tuple[Frame, pa.Table | None]:
        counted = rows.tally(names)
        stack.callback(counted.release)
        table = counted.collect(room) if room > 0 else None
        return (counted if table is None else in_memory(counted, [table], counted.notes)), table

    def dated(rows: Frame) -> Frame:
        return rows.map(add_day, rows.schema.append(pa.field(DAY, pa.int32())))

    if not layout.one_folder_a_day or pa.types.is_timestamp(source.schema.field(column).type):
        return tally(dated(source.select([*names, column])), [*names, DAY])
    rows, table = tally(source, [*names, column])  # the engine can count the raw rows itself
    rows = dated(rows).select([*names, DAY, COUNT])
    return rows, None if table is None else rows.collect(2 * room)


def day_numbers(table: pa.Table) -> np.ndarray:
    return to_numpy(table[DAY].combine_chunks())


def on_days(rows: Frame, days: Sequence[date]) -> Frame:
    return rows.map(partial(keep_days, days), rows.schema)


def keep_days(days: Sequence[date], table: pa.Table) -> pa.Table:
    keep = np.isin(day_numbers(table), [day.toordinal() for day in days])
    return table if keep.all() else table.filter(to_arrow(keep))


def _with_day(
    name: str, order: str, conventions: Conventions, days: Sequence[date], table: pa.Table
) -> pa.Table:
    numbers = Dated.of(table[name], conventions).days(order)
    return keep_days(days, table.append_column(DAY, to_arrow(numbers)))
