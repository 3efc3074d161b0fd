"""pandas frames to Arrow tables and back."""

from typing import Any

import pandas as pd
import pyarrow as pa

from mlh_spark.arrays.arrow import conform, plain_schema

_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def to_table(frame: pd.DataFrame) -> pa.Table:
    """The columns under their names as text; the index is left behind."""
    columns = [_to_array(column) for _, column in frame.items()]
    return pa.Table.from_arrays(columns, names=[str(name) for name in frame.columns])


def to_pandas(table: pa.Table, like: pd.DataFrame | None = None) -> pd.DataFrame:
    """A table with the rows of `like` gets its index, and its unchanged columns as they were."""
    table = conform(table, plain_schema(table.schema))
    if like is None or table.num_rows != len(like):
        series = map(_to_series, table.columns)
        return pd.DataFrame(dict(zip(table.column_names, series, strict=True)))
    originals = {str(name): (name, column) for name, column in like.items()}
    columns = {}
    for name, values in zip(table.column_names, table.columns, strict=True):
        label, column = originals.get(name, (name, None))
        if column is None or not _same_values(_to_array(column), values):
            column = _to_series(values)
        columns[label] = column.reset_index(drop=True)
    return pd.DataFrame(columns).set_axis(like.index).rename_axis(columns=like.columns.name)


def _to_series(values: pa.ChunkedArray) -> pd.Series:
    """By default integers with a null become floats, which merges large ids."""
    return values.to_pandas(types_mapper=_NULLABLE.get if values.null_count else None)


def _to_array(column: pd.Series) -> pa.ChunkedArray:
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # mixed objects, or sparse values
        if column.dtype != object:
            return _to_array(column.astype(object))
        array = pa.array(column.map(_as_text, na_action="ignore"), pa.string(), from_pandas=True)
    if isinstance(array.type, pa.BaseExtensionType) or (
        pa.types.is_dictionary(array.type)
        and isinstance(array.type.value_type, pa.BaseExtensionType)
    ):  # periods and intervals are labels
        array = pa.array(column.astype(str).where(column.notna()), pa.string(), from_pandas=True)
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def _as_text(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _same_values(before: pa.ChunkedArray, after: pa.ChunkedArray) -> bool:
    """Equal but for the type, which a trip through Spark may have changed."""
    try:
        return before.cast(after.type, safe=not pa.types.is_temporal(after.type)).equals(after)
    except pa.ArrowException:
        return False
