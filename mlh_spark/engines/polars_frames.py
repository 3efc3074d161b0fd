"""polars frames to Arrow tables and back. This is imported only once such a frame has arrived."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import polars as pl
import pyarrow as pa

from mlh_spark.arrays.arrow import conform, plain_schema, same_values
from mlh_spark.arrays.layouts import categorical_columns, common_layout
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.io.fileset import Piece
from mlh_spark.io.options import Conventions

PolarsFrame = pl.DataFrame | pl.LazyFrame


def open_polars(data: PolarsFrame, conventions: Conventions) -> LocalFrame:
    """A frame that computes and converts only the columns that are asked of it."""
    empty = to_table(pl.DataFrame(schema=data.collect_schema()))
    places = {name: place for place, name in enumerate(empty.column_names)}

    @lru_cache(maxsize=1)
    def columns(names: tuple[str, ...]) -> LocalFrame:
        chosen = pl.nth([places[name] for name in names] or [0])  # polars reads names as patterns
        return LocalFrame.of(to_table(data.lazy().select(chosen).collect()))

    def pieces(schema: pa.Schema) -> Iterator[Piece]:
        return columns(tuple(schema.names))._pieces(schema)

    conventions = replace(conventions, categorical=categorical_columns(empty))
    return LocalFrame(pieces, plain_schema(empty.schema), conventions)


def to_table(data: PolarsFrame) -> pa.Table:
    frame = data.lazy().collect()
    return pa.Table.from_arrays(list(map(_to_array, frame.get_columns())), names=frame.columns)


def to_polars(table: pa.Table, like: PolarsFrame) -> PolarsFrame:
    """A frame that is lazy if `like` is, and whose columns have the types that they had there."""
    table, types = conform(table, plain_schema(table.schema)), like.collect_schema()
    columns = []
    for name, values in zip(table.column_names, table.columns, strict=True):
        column = pl.Series(name, values)
        if name in types and types[name] != column.dtype:
            column = _restored(column, values, like, types[name])
        columns.append(column)
    frame = pl.DataFrame(columns)
    return frame.lazy() if isinstance(like, pl.LazyFrame) else frame


def _restored(
    column: pl.Series, values: pa.ChunkedArray, like: PolarsFrame, kind: pl.DataType
) -> pl.Series:
    """The column in its old type, unless that would change a value, as it may after `set`."""
    if isinstance(like, pl.DataFrame) and len(like) == len(column):
        original = like.get_column(column.name)
        if same_values(_to_array(original), values):
            return original
    try:
        restored = column if kind == pl.Object else column.cast(kind)
        return restored if restored.cast(column.dtype).equals(column) else column
    except pl.exceptions.PolarsError:
        return column


def _to_array(column: pl.Series) -> pa.ChunkedArray:
    if column.dtype == pl.Object:
        column = pl.Series([None if one is None else str(one) for one in column], dtype=pl.String)
    elif str(column.dtype).endswith("Int128"):  # Arrow has no such integers
        column = column.cast(pl.String)
    return common_layout(pa.chunked_array([column.to_arrow()]))
