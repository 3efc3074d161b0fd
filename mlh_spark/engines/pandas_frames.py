"""pandas frames to Arrow tables and back."""

from typing import Any

import pandas as pd
import pyarrow as pa

from mlh_spark.arrays.arrow import conform, plain_schema, same_values
from mlh_spark.arrays.layouts import common_layout

_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def to_table(frame: pd.DataFrame) -> pa.Table:
    """The columns under their names as text, and then the index levels that have names."""
    columns = [*frame.items(), *_named_levels(frame)]
    arrays = [_to_array(column) for _, column in columns]
    return pa.Table.from_arrays(arrays, names=[str(name) for name, _ in columns])


def to_pandas(table: pa.Table, like: pd.DataFrame | None = None) -> pd.DataFrame:
    """A table with the rows of `like` gets its index, and its unchanged columns as they were."""
    table = conform(table, plain_schema(table.schema))
    if like is None or table.num_rows != len(like):
        series = map(_to_series, table.columns)
        return pd.DataFrame(dict(zip(table.column_names, series, strict=True)))
    originals = {str(name): (name, column) for name, column in like.items()}
    levels = {str(name): (name, level) for name, level in _named_levels(like)}
    columns = {}
    for name, values in zip(table.column_names, table.columns, strict=True):
        label, column = originals.get(name) or levels.get(name) or (name, None)
        if column is None or not same_values(_to_array(column), values):
            columns[label] = _to_series(values)
        elif name not in levels:
            columns[label] = column.reset_index(drop=True)
    return pd.DataFrame(columns).set_axis(like.index).rename_axis(columns=like.columns.name)


def _named_levels(frame: pd.DataFrame) -> list[tuple[Any, pd.Series]]:
    """The index levels that count as columns. A column of the same name comes first."""
    taken = set(map(str, frame.columns))
    return [
        (name, pd.Series(frame.index.get_level_values(place)))
        for place, name in enumerate(frame.index.names)
        if name is not None and str(name) not in taken and frame.index.names.count(name) == 1
    ]


def _to_series(values: pa.ChunkedArray) -> pd.Series:
    """By default integers with a null become floats, which merges large ids."""
    return values.to_pandas(types_mapper=_NULLABLE.get if values.null_count else None)


def _to_array(column: pd.Series) -> pa.ChunkedArray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _to_dictionary(column)
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # mixed objects, or sparse values
        if column.dtype != object:
            return _to_array(column.astype(object))
        array = pa.array(column.map(_as_text, na_action="ignore"), pa.string(), from_pandas=True)
    if isinstance(array.type, pa.BaseExtensionType):  # periods and intervals are labels
        array = pa.array(column.astype(str).where(column.notna()), pa.string(), from_pandas=True)
    return common_layout(array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]))


def _to_dictionary(column: pd.Series) -> pa.ChunkedArray:
    """The categories are converted like any column, whatever they are."""
    categories, codes = column.cat.categories, column.cat.codes.to_numpy()
    array = pa.DictionaryArray.from_arrays(
        pa.array(codes, mask=codes < 0),
        _to_array(pd.Series(categories)).combine_chunks(),
        ordered=bool(column.cat.ordered),
    )
    return pa.chunked_array([array])


def _as_text(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
