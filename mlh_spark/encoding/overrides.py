"""`--set`: columns that are held at one value while rows are scored."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import pyarrow as pa

from mlh_spark.arrays.buffers import strings
from mlh_spark.encoding.columns import find_column, listing
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.errors import InputError


def held_values(encoding: Encoding, values: Mapping[str, Any] | None) -> dict[str, Any]:
    """The values under the model's names for their columns. An empty one is None: missing."""
    if not isinstance(values, Mapping | None):
        raise InputError(f"--set takes a value for each column, as a dict, not {values!r}")
    names, held = encoding.spec.predictor_names, dict[str, Any]()
    for wanted, value in (values or {}).items():
        try:
            name = find_column(names, str(wanted))
        except InputError:
            reads = listing(names)
            raise InputError(f"--set names {wanted!r}, but the model reads only {reads}") from None
        if name in held:
            raise InputError(f"--set names the column {name!r} twice")
        held[name] = None if isinstance(value, str) and not value else value
    return held


def with_values(frame: Frame, encoding: Encoding, values: Mapping[str, Any] | None) -> Frame:
    """Put one value throughout each of some columns, adding those that the frame lacks."""
    held = held_values(encoding, values)
    _refuse_doubts(frame, [name for name in encoding.spec.predictor_names if name not in held])
    if not held:
        return frame
    types, constants = {field.name: field.type for field in frame.schema}, {}
    for name, value in held.items():
        with suppress(InputError):
            name = find_column(frame.schema.names, name)
        constants[name] = _constant(name, value, types.get(name, pa.string()))
        types[name] = constants[name].type
    return frame.map(partial(_set_columns, constants), pa.schema(types))


def _refuse_doubts(frame: Frame, names: list[str]) -> None:
    """Files refuse a column that may be misread when it is selected, which scoring never does."""
    frame.select([find_column(frame.schema.names, name) for name in names])


def _constant(name: str, value: Any, kind: pa.DataType) -> pa.Array:
    """The value as an array of one. Text takes the column's type if it can be read as that."""
    if isinstance(value, str):
        with suppress(pa.ArrowException):
            if not pa.types.is_duration(kind):  # Arrow would read 7 as seven ticks
                return strings([value]).cast(kind)
        return strings([value])
    try:
        array = pa.nulls(1) if value is None else pa.array([value], from_pandas=True)
    except (pa.ArrowException, OverflowError):
        raise InputError(f"--set gives {name!r} {value!r}, which no column can hold") from None
    return pa.nulls(1, kind) if array.null_count else array


def _set_columns(constants: Mapping[str, pa.Array], table: pa.Table) -> pa.Table:
    columns = dict(zip(table.column_names, table.columns, strict=True))
    columns |= {name: pa.repeat(value[0], len(table)) for name, value in constants.items()}
    return pa.Table.from_arrays(list(columns.values()), names=list(columns))
