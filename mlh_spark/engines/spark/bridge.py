"""Between Spark frames and Arrow tables, with every name, type and piece of metadata intact.

Spark parses column names, so names with dots or backticks, or that differ only in case, break it.
Inside a step the columns are therefore named by position.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from inspect import signature
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from mlh_spark.arrays.arrow import concatenate, conform, gather, plain_type
from mlh_spark.arrays.times import time_text
from mlh_spark.engines.spark.errors import input_errors
from mlh_spark.engines.spark.session import setting, ship_package
from mlh_spark.engines.spark.tasks import Batches, collect_objects
from mlh_spark.errors import InputError

_IN_UTC: dict[str, Any] = (  # older releases assume it
    {"timezone": "UTC"} if "timezone" in signature(to_arrow_type).parameters else {}
)
_SIGNED = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
}


def by_position(df: DataFrame) -> DataFrame:
    return df.toDF(*positions(len(df.columns)))


def positions(count: int) -> list[str]:
    return [f"c{place}" for place in range(count)]


def quoted(name: str) -> Column:
    return F.col("`" + name.replace("`", "``") + "`")


def literal_paths(uris: Iterable[str]) -> list[str]:
    """Spark reads every path as a glob."""
    return [re.sub(r"[\\*?\[\]{}]", r"\\\g<0>", uri) for uri in uris]


def arrow_schema(schema: T.StructType) -> pa.Schema:
    fields = []
    for field in schema:
        try:
            fields.append((field.name, to_arrow_type(field.dataType, **_IN_UTC)))
        except TypeError:
            kind = field.dataType.simpleString()
            raise InputError(f"column {field.name!r} is a {kind}; drop it or cast it") from None
    return pa.schema(fields)


def spark_type(field: pa.Field) -> T.DataType:
    kind = plain_type(field.type)
    if pa.types.is_time(kind):  # Spark's own type for it is new, and off by default
        return T.StringType()
    try:
        return from_arrow_type(_SIGNED.get(kind, kind), prefer_timestamp_ntz=True)
    except TypeError:
        raise InputError(
            f"Spark has no type for column {field.name!r} ({kind}); use --engine local"
        ) from None


def spark_schema(schema: pa.Schema, like: T.StructType) -> T.StructType:
    """Columns that `like` has too keep their Spark type, such as a vector, and their metadata."""
    known = {
        (field.name, arrow.type): field
        for field, arrow in zip(like, arrow_schema(like), strict=True)
    }
    fields = []
    for field in schema:
        same = known.get((field.name, field.type)) or T.StructField(field.name, spark_type(field))
        fields.append(T.StructField(field.name, same.dataType, True, same.metadata))
    return T.StructType(fields)


def tables_of(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Iterator[pa.Table]:
    """On an executor: Spark's small batches, as large tables with their real names."""
    for table in gather(batches):
        yield conform(table.rename_columns(schema.names), schema)


def map_batches(
    df: DataFrame, function: Callable[[Batches], Iterable[pa.Table]], schema: T.StructType
) -> DataFrame:
    """`mapInArrow` for a function that yields tables with the columns of `schema`."""
    wanted, names = arrow_schema(schema), positions(len(schema))

    def run(batches: Any) -> Batches:
        for table in function(batches):
            yield from _for_spark(table, wanted).rename_columns(names).to_batches(1 << 16)

    inner = [
        T.StructField(name, field.dataType, True, field.metadata)
        for name, field in zip(names, schema, strict=True)
    ]
    ship_package(df.sparkSession)
    return by_position(df).mapInArrow(run, T.StructType(inner)).toDF(*schema.names)


def from_table(spark: SparkSession, table: pa.Table) -> DataFrame:
    schema = spark_schema(table.schema, T.StructType())
    table = _for_spark(table, arrow_schema(schema))
    if hasattr(DataFrame, "toArrow"):
        inner = table.rename_columns(positions(len(schema)))
        types = [
            T.StructField(n, f.dataType) for n, f in zip(inner.column_names, schema, strict=True)
        ]
        with setting(spark, "spark.sql.execution.arrow.localRelationThreshold", "0"):
            return spark.createDataFrame(inner, T.StructType(types)).toDF(*schema.names)

    # Before Spark 4 tables enter only through pandas, which alters types; so send them as bytes.
    wanted = table.schema
    chunks = [(bytearray(batch.serialize()),) for batch in table.to_batches(1 << 16)]

    def unpack(batches: Batches) -> Iterator[pa.Table]:
        for chunk in (chunk for batch in batches for chunk in batch.column(0)):
            content = pa.py_buffer(chunk.as_py())
            yield pa.Table.from_batches([pa.ipc.read_record_batch(content, wanted)])

    return map_batches(spark.createDataFrame(chunks, "content binary"), unpack, schema)


def to_table(df: DataFrame) -> pa.Table:
    """All rows, whatever their size: check it first."""
    schema = arrow_schema(df.schema)
    if not hasattr(DataFrame, "toArrow"):
        tables = collect_objects(by_position(df), lambda batches: tables_of(batches, schema))
        return concatenate(tables, schema)
    with input_errors():
        return conform(by_position(df).toArrow().rename_columns(schema.names), schema)


def _for_spark(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Conform, dropping the nanoseconds that Spark's times cannot hold."""
    for field in schema:
        column = table[field.name]
        if column.type == field.type:
            continue
        if pa.types.is_temporal(field.type):
            column = column.cast(field.type, safe=False)
        elif pa.types.is_time(column.type):
            column = time_text(column)
        table = table.set_column(table.column_names.index(field.name), field.name, column)
    return conform(table, schema)
