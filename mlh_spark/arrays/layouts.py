"""Arrow's less common layouts, turned into ones that every kernel takes."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.arrow import plain_type
from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy

UUID = "arrow.uuid"
PANDAS_LABELS = ("pandas.period", "pandas.interval")

_MAX_ORDER = 1000  # a covariate has no more categories; a key's order does not matter
_UUID_DASHES = [8, 12, 16, 20]


def common_layouts(table: pa.Table) -> pa.Table:
    """The same values. UUIDs, periods and intervals become their text."""
    return pa.Table.from_arrays(list(map(common_layout, table.columns)), names=table.column_names)


def common_layout(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if pa.types.is_run_end_encoded(kind):
        return common_layout(pc.run_end_decode(column))
    if pa.types.is_dictionary(kind) and plain_type(kind) != kind.value_type:
        chunks = [_with_plain_categories(chunk) for chunk in column.chunks]
        return pa.chunked_array(chunks, pa.dictionary(pa.int32(), plain_type(kind), kind.ordered))
    extension = getattr(kind, "extension_name", None)
    if extension == UUID:
        return pa.chunked_array([_uuid_text(one.storage) for one in column.chunks], pa.string())
    if extension in PANDAS_LABELS:
        labels = column.to_pandas()
        text = pa.array(labels.astype(str).where(labels.notna()), pa.string(), from_pandas=True)
        return pa.chunked_array([text])
    return column.cast(pa.bool_()) if extension == "arrow.bool8" else column


def categorical_columns(table: pa.Table) -> dict[str, tuple[str, ...]]:
    """The dictionary columns, each with its order if it is ordered."""
    return {
        name: declared_order(column)
        for name, column in zip(table.column_names, table.columns, strict=True)
        if pa.types.is_dictionary(column.type)
    }


def declared_order(column: pa.ChunkedArray) -> tuple[str, ...]:
    """The categories of a dictionary column from the lowest up; none unless it is ordered."""
    if not column.type.ordered or not column.num_chunks:
        return ()
    categories = column.chunk(0).dictionary
    return tuple(map(str, categories.to_pylist())) if len(categories) <= _MAX_ORDER else ()


def _with_plain_categories(array: pa.DictionaryArray) -> pa.DictionaryArray:
    """A cast would lose the categories of an array that has no rows."""
    indices, categories = (
        array.indices.cast(pa.int32()),
        array.dictionary.cast(plain_type(array.type)),
    )
    return pa.DictionaryArray.from_arrays(
        indices, categories, ordered=array.type.ordered, safe=False
    )


def _uuid_text(ids: pa.Array) -> pa.Array:
    if not len(ids):
        return strings([])
    content = ids.buffers()[1][16 * ids.offset : 16 * (ids.offset + len(ids))]
    digits = np.frombuffer(content.to_pybytes().hex().encode(), np.uint8).reshape(-1, 32)
    letters = np.ascontiguousarray(np.insert(digits, _UUID_DASHES, ord("-"), axis=1))
    valid = to_arrow(to_numpy(ids.is_valid())).buffers()[1]
    fixed = pa.Array.from_buffers(pa.binary(36), len(ids), [valid, pa.py_buffer(letters)])
    return fixed.cast(pa.binary()).cast(pa.string())
