"""The rules for durations. A model counts them in days, whatever unit they are stored in."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.arrays.times import spelled_days
from mlh_spark.encoding.columns import find_column
from mlh_spark.encoding.values import as_numbers, dictionary_codes, is_numeric
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions


def duration_columns(names: Sequence[str], schema: pa.Schema) -> tuple[str, ...]:
    """Those of a model's columns that hold durations."""
    kinds = {name: schema.field(find_column(schema.names, name)).type for name in names}
    return tuple(name for name, kind in kinds.items() if pa.types.is_duration(kind))


def as_at_fit(
    table: pa.Table,
    conventions: Conventions,
    names: Sequence[str],
    durations: Collection[str] | None,
) -> pa.Table:
    """The table, with the columns `names` in the units that a model was fitted in.

    `durations` are the columns that held durations then. None stands for a model of format 1, which
    counted ticks without recording their unit, and knew a time of day by its digits.
    """
    if not durations and not any(map(_is_duration_or_time, table.schema.types)):
        return table
    for name in names:
        own = find_column(table.column_names, name)
        column = table[own]
        if durations is None:
            column = _as_ticks(column, conventions.duration_units.get(own))
        elif name in durations and not pa.types.is_duration(column.type):
            column = _from_text(column, conventions, name)
        elif name not in durations and pa.types.is_duration(column.type):
            raise InputError(
                f"column {name!r} holds durations, but it held none when the model was fitted; "
                "give it as numbers, in the unit of the training data"
            )
        table = table.set_column(table.column_names.index(own), own, column)
    return table


def unit_warnings(
    names: Sequence[str], schema: pa.Schema, durations: Collection[str] | None
) -> Iterator[str]:
    """Say where a model of format 1 is given durations, whose unit it cannot check."""
    for name in duration_columns(names, schema) if durations is None else ():
        yield (
            f"column {name!r} holds durations, which this model from version 0.1.0 counts in "
            "ticks, so it is right only in the unit that it was fitted in; fit it again"
        )


def _is_duration_or_time(kind: pa.DataType) -> bool:
    return pa.types.is_duration(kind) or pa.types.is_time(kind)


def _as_ticks(column: pa.ChunkedArray, stored_unit: str | None) -> pa.ChunkedArray:
    if not pa.types.is_duration(column.type):
        return column.cast(pa.string()) if pa.types.is_time(column.type) else column
    return column.cast(pa.duration(stored_unit or column.type.unit)).cast(pa.int64())


def _from_text(column: pa.ChunkedArray, conventions: Conventions, name: str) -> pa.Array:
    """The days in `7 days 01:30:00`. A bare number has no unit, and is refused."""
    codes, distinct = dictionary_codes(column)
    days = np.full(len(distinct), np.nan) if is_numeric(distinct.type) else spelled_days(distinct)
    unreadable = np.isnan(days) & ~as_numbers(distinct, conventions).missing
    if (rows := np.append(unreadable, False)[codes]).any():
        example = pc.min(distinct.take(to_arrow(codes[rows]))).as_py()
        raise InputError(
            f"column {name!r} held durations when the model was fitted, but here it has "
            f"{str(example)[:80]!r}; give durations, or text such as '7 days 01:30:00'"
        )
    return to_arrow(np.append(days, np.nan)[codes])
