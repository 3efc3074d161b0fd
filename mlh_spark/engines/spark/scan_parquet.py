"""Parquet files through Spark's own reader, which is told the schema that their footers gave."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import dropwhile, takewhile
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from mlh_spark.arrays.times import TICKS_A_SECOND
from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.scan_paths import read_by_folders, read_exactly
from mlh_spark.io.data_file import NULL_PARTITION, is_partition, unescape
from mlh_spark.io.fileset import Part
from mlh_spark.io.parquet import Parquet


class FolderColumns(NamedTuple):
    """The columns that Spark reads from a file's `name=value` folders."""

    base: str = ""  # the parent of those folders
    names: tuple[str, ...] = ()
    misread: tuple[str, ...] = ()  # those whose escapes are UTF-8, which Spark takes for Latin-1


def scan_parquet(
    spark: SparkSession, parts: Mapping[str, Part], schema: pa.Schema
) -> Iterator[DataFrame]:
    """One scan for each set of files with the same columns and the same kind of folders."""
    groups: dict[tuple, dict[str, Part]] = defaultdict(dict)
    for uri, part in parts.items():
        inner = _folder_columns(part, uri)
        outer = [pair for pair in part.constants.items() if pair[0] not in inner.names]
        groups[(inner, part.layout.schema, *part.spelling.items(), None, *outer)][uri] = part
    for (inner, *_), group in groups.items():
        yield _scan(spark, group, inner, schema)


def _folder_columns(part: Part, uri: str) -> FolderColumns:
    """The last run of `name=value` folders, if Spark can find the file's values in it."""
    upward = list(dropwhile(lambda folder: not is_partition(folder), part.file.folders[::-1]))
    run = list(takewhile(is_partition, upward))
    names, misread = [], []
    for folder in run[::-1]:
        escaped = folder.partition("=")[2]
        name, value = (unquote(text, "latin-1") for text in folder.split("=", 1))
        if name not in part.constants or not escaped:
            return FolderColumns()
        if part.constants[name] != (None if escaped == NULL_PARTITION else value):
            if not escaped.isascii() or part.constants[name] != unescape(escaped):
                return FolderColumns()
            misread.append(name)
        names.append(name)
    depth = len(part.file.folders) - len(upward) + len(run)
    return FolderColumns(uri.rsplit("/", depth + 1)[0] if run else "", tuple(names), tuple(misread))


def _scan(
    spark: SparkSession, parts: Mapping[str, Part], inner: FolderColumns, schema: pa.Schema
) -> DataFrame:
    first = next(iter(parts.values()))
    assert isinstance(first.layout, Parquet)
    stored = _stored_fields(first.layout)
    for field in first.layout.schema:
        if pa.types.is_duration(field.type):  # Spark would take any unit for microseconds
            stored[field.name] = T.StructField(field.name, T.LongType())
    fields = [stored[name] for name in first.spelling.values()]
    fields += [T.StructField(name, T.StringType()) for name in inner.names]
    options = {"basePath": inner.base} if inner.names else {"recursiveFileLookup": "true"}
    reader = spark.read.schema(T.StructType(fields)).options(**options)

    def column(field: pa.Field) -> Column:
        if field.name in inner.names:
            text = bridge.quoted(field.name)
            if field.name in inner.misread:
                text = _as_utf8(text, {part.constants[field.name] or "" for part in parts.values()})
            return text.cast(bridge.spark_type(field))
        if field.name not in first.spelling:
            return F.lit(first.constants.get(field.name)).cast(bridge.spark_type(field))
        own = first.layout.schema.field(first.spelling[field.name])
        values = bridge.quoted(own.name)
        if pa.types.is_duration(own.type):
            return _from_ticks(values, own.type.unit)
        if _in_nanoseconds(own.type):
            return _from_nanoseconds(values, own.type).cast(bridge.spark_type(field))
        return values if own.type == field.type else values.cast(bridge.spark_type(field))

    read = read_exactly if first.file.table else read_by_folders  # a table's hold dead files
    df = read(lambda paths: reader.parquet(*paths), list(parts))
    return df.select(*(column(field).alias(field.name) for field in schema))


def _as_utf8(text: Column, values: Collection[str]) -> Column:
    """These values, where Spark has read their bytes as Latin-1."""
    misread = text.isin([value.encode().decode("latin-1") for value in sorted(values)])
    return F.when(misread, F.encode(text, "ISO-8859-1").cast("string")).otherwise(text)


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
    if kind.tz is not None:
        return F.timestamp_micros(_microseconds(values, "ns"))
    return F.expr("TIMESTAMP_NTZ '1970-01-01'") + _from_ticks(values, "ns")


def _from_ticks(ticks: Column, unit: str) -> Column:
    interval = _microseconds(ticks, unit) * F.expr("INTERVAL '0.000001' SECOND")
    return interval.cast(T.DayTimeIntervalType())


def _microseconds(ticks: Column, unit: str) -> Column:
    if unit == "ns":
        return F.call_function("div", ticks, F.lit(1000))
    return ticks * (TICKS_A_SECOND["us"] // TICKS_A_SECOND[unit])
