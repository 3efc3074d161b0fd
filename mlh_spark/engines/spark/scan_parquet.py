"""Parquet files through Spark's own reader, which is told the schema that their footers gave."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import dropwhile, takewhile
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from mlh_spark.engines.spark import bridge
from mlh_spark.io.fileset import Part
from mlh_spark.io.listing import is_partition
from mlh_spark.io.parquet import Parquet


def scan_parquet(
    spark: SparkSession, parts: Mapping[str, Part], schema: pa.Schema
) -> Iterator[DataFrame]:
    """One scan for each set of files with the same columns and the same kind of folders."""
    groups = defaultdict(list)
    for uri, part in parts.items():
        base, inner = _partition_base(part, uri)
        outer = [pair for pair in part.file.partitions.items() if pair[0] not in inner]
        groups[(part.layout.schema, base, inner, *outer)].append(uri)
    for uris in groups.values():
        yield _scan(spark, uris, parts[uris[0]], schema)


def _partition_base(part: Part, uri: str) -> tuple[str, tuple[str, ...]]:
    """The parent and the names of the last run of `name=value` folders, which Spark reads."""
    upward = list(dropwhile(lambda folder: not is_partition(folder), part.file.folders[::-1]))
    run = list(takewhile(is_partition, upward))
    if not run:
        return "", ()
    depth = len(part.file.folders) - len(upward) + len(run)
    names = tuple(unquote(folder.partition("=")[0]) for folder in run[::-1])
    return uri.rsplit("/", depth + 1)[0], names


def _scan(spark: SparkSession, uris: Sequence[str], first: Part, schema: pa.Schema) -> DataFrame:
    assert isinstance(first.layout, Parquet)
    base, inner = _partition_base(first, uris[0])
    stored = _stored_fields(first.layout)
    fields = [stored[name] for name in first.spelling.values()]
    fields += [T.StructField(name, T.StringType()) for name in inner]
    options = {"basePath": base} if inner else {"recursiveFileLookup": "true"}
    reader = spark.read.schema(T.StructType(fields)).options(**options)

    def column(field: pa.Field) -> Column:
        if field.name in inner:
            return bridge.quoted(field.name)
        if field.name not in first.spelling:
            return F.lit(first.file.partitions.get(field.name)).cast(bridge.spark_type(field))
        own = first.layout.schema.field(first.spelling[field.name])
        values = bridge.quoted(own.name)
        if _in_nanoseconds(own.type):
            return _from_nanoseconds(values, own.type).cast(bridge.spark_type(field))
        return values if own.type == field.type else values.cast(bridge.spark_type(field))

    df = reader.parquet(*bridge.literal_paths(uris))
    return df.select(*(column(field).alias(field.name) for field in schema))


def _stored_fields(layout: Parquet) -> dict[str, T.StructField]:
    """What to read each column as. Spark's own record keeps vectors and metadata."""
    if layout.spark_schema is not None:
        recorded = T.StructType.fromJson(json.loads(layout.spark_schema))
        if recorded.names == layout.schema.names:
            return {field.name: field for field in recorded}
    return {field.name: T.StructField(field.name, _stored_type(field)) for field in layout.schema}


def _stored_type(field: pa.Field) -> T.DataType:
    if pa.types.is_null(field.type):
        return T.IntegerType()
    return T.LongType() if _in_nanoseconds(field.type) else bridge.spark_type(field)


def _in_nanoseconds(kind: pa.DataType) -> bool:
    """As pandas writes times, and Spark reads only as integers."""
    return pa.types.is_timestamp(kind) and kind.unit == "ns"


def _from_nanoseconds(values: Column, kind: pa.DataType) -> Column:
    micros = F.call_function("div", values, F.lit(1000))
    if kind.tz is not None:
        return F.timestamp_micros(micros)
    return F.expr("TIMESTAMP_NTZ '1970-01-01'") + micros * F.expr("INTERVAL '0.000001' SECOND")
