"""What a Parquet file's writer recorded of its columns, beyond the types that Arrow restores."""

import base64
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import pyarrow as pa

from mlh_spark.arrays.arrow import plain_type
from mlh_spark.arrays.layouts import PANDAS_LABELS, UUID, common_layout

SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_DAMAGED = (KeyError, TypeError, ValueError, OSError, pa.ArrowException)


class RecordedTypes(NamedTuple):
    categorical: dict[str, bool]  # whether each is ordered
    retyped: dict[str, pa.DataType]  # durations that look like integers, and UUIDs, which are text
    unusable: dict[str, str]  # why a model cannot read the column

    def schema(self, stored: pa.Schema) -> pa.Schema:
        return pa.schema([(f.name, self.retyped.get(f.name, plain_type(f.type))) for f in stored])

    def restore(self, read: Callable[[], pa.Table]) -> pa.Table:
        """Read a table, and give its columns their recorded types."""
        table = read()
        for place, name in enumerate(table.column_names):
            if name in self.retyped:
                column = common_layout(table[name]).cast(self.retyped[name])
                table = table.set_column(place, name, column)
        return table


def recorded_types(stored: pa.Schema, metadata: Mapping[bytes, bytes]) -> RecordedTypes:
    """Read the records of Arrow, pandas and Spark. One that is damaged is as good as none."""
    found = _recorded(*map(metadata.get, (b"ARROW:schema", b"pandas", SPARK_SCHEMA)))
    retyped = {}
    for field in stored:
        if field.name in found.retyped and field.type == pa.int64():
            retyped[field.name] = found.retyped[field.name]
        elif _extension(field) == UUID and isinstance(field.type, pa.BaseExtensionType):
            retyped[field.name] = pa.string()
    return found._replace(retyped=retyped)


@lru_cache(maxsize=8)  # the files of a folder share their records
def _recorded(arrow: bytes | None, pandas: bytes | None, spark: bytes | None) -> RecordedTypes:
    found = RecordedTypes({}, {}, {})
    with suppress(*_DAMAGED):
        for column in json.loads(pandas)["columns"] if pandas and b"categorical" in pandas else ():
            if column["pandas_type"] == "categorical":
                found.categorical[column["field_name"]] = bool(column["metadata"]["ordered"])
    with suppress(*_DAMAGED):
        for field in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(arrow))) if arrow else ():
            if pa.types.is_dictionary(field.type):
                found.categorical[field.name] = field.type.ordered
                if pa.types.is_duration(field.type.value_type):
                    found.retyped[field.name] = field.type.value_type
            elif (extension := _extension(field)) in PANDAS_LABELS:
                found.unusable[field.name] = (
                    f"column {field.name!r} holds a {extension.replace('.', ' ')} in pandas's own "
                    "code; save it as text, with astype(str)"
                )
    with suppress(*_DAMAGED):
        for column in json.loads(spark)["fields"] if spark and b"interval" in spark else ():
            kind = str(column["type"]).split()
            if kind[0] == "interval" and kind[-1] in ("day", "hour", "minute", "second"):
                found.retyped[column["name"]] = pa.duration("us")
    return found


def _extension(field: pa.Field) -> str:
    """The name of the field's extension type, whether or not this process has registered it."""
    unregistered = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return getattr(field.type, "extension_name", unregistered)
