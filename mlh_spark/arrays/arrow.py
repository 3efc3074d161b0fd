"""Shaping Arrow tables for the engines, without importing pandas."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.errors import InputError

TABLE_ROWS = 1 << 19
TABLE_BYTES = 64 << 20


def joined_bytes(array: pa.Array) -> bytes:
    """The values of a string or binary array without nulls, end to end."""
    _, offsets, data = array.cast(pa.large_binary()).buffers()
    bounds = np.frombuffer(offsets, np.int64)
    return data[bounds[array.offset] : bounds[array.offset + len(array)]].to_pybytes()


def decimal_text(decimals: pa.Array) -> pa.Array:
    """Decimals as text without trailing zeros, so that their scale does not show."""
    text = pc.replace_substring_regex(decimals.cast(pa.string()), r"^0E-\d+$", "0")
    return pc.replace_substring_regex(text, r"^(-?\d+)\.0+$|^(-?\d+\.\d*[1-9])0+$", r"\1\2")


def empty_table(schema: pa.Schema) -> pa.Table:
    return pa.Table.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type of the values, whatever their layout in memory."""
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return pa.decimal128(kind.precision, kind.scale)
    if kind == pa.binary_view():
        return pa.binary()
    return pa.string() if kind in (pa.large_string(), pa.string_view()) else kind


def plain_schema(schema: pa.Schema) -> pa.Schema:
    return pa.schema([(field.name, plain_type(field.type)) for field in schema])


def conform(table: pa.Table, schema: pa.Schema, *, keep_codes: bool = False) -> pa.Table:
    """The columns of `schema` in its types, but for encoded strings if `keep_codes`."""
    columns = []
    for field in schema:
        column = table[field.name]
        encoded_text = pa.types.is_dictionary(column.type) and column.type.value_type == pa.string()
        if column.type != field.type and not (
            keep_codes and encoded_text and field.type == pa.string()
        ):
            column = column.cast(field.type)
        columns.append(column)
    return pa.Table.from_arrays(columns, names=schema.names) if columns else table.select([])


def same_values(before: pa.ChunkedArray, after: pa.ChunkedArray) -> bool:
    """Equal but for the type, which a trip through Spark may have changed."""
    try:
        return before.cast(after.type, safe=not pa.types.is_temporal(after.type)).equals(after)
    except pa.ArrowException:
        return False


def concatenate(tables: Sequence[pa.Table], schema: pa.Schema) -> pa.Table:
    """One table from tables that may differ in which strings they encode."""
    if not tables:
        return empty_table(schema)
    if any(table.schema != tables[0].schema for table in tables):
        tables = [conform(table, schema) for table in tables]
    return pa.concat_tables(tables)


def gather(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Join small batches into tables that are worth a Python call."""
    held: list[pa.RecordBatch] = []
    rows = size = 0
    for batch in batches:
        held.append(batch)
        rows += batch.num_rows
        size += batch.nbytes
        if rows >= TABLE_ROWS or size >= TABLE_BYTES:
            yield pa.Table.from_batches(held).combine_chunks()
            held, rows, size = [], 0, 0
    if rows:
        yield pa.Table.from_batches(held).combine_chunks()


def select_fields(schema: pa.Schema, names: Sequence[str]) -> pa.Schema:
    """The named fields, each once."""
    for name in names:
        if name not in schema.names:
            raise InputError(f"there is no column {name!r}; the columns are {schema.names}")
        if schema.names.count(name) > 1:
            raise InputError(f"two columns are named {name!r}; rename one of them")
    return pa.schema([schema.field(name) for name in dict.fromkeys(names)])
