"""Tallies as Parquet files, and one frame of such files and of newly counted rows."""

import sys
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from mlh_spark.arrays.arrow import TABLE_ROWS, conform, plain_schema
from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.sources import session_of
from mlh_spark.errors import InputError

if TYPE_CHECKING:
    from mlh_spark.io.fileset import Piece

_DOCUMENT = b"mlh-spark"


def memory_budget(frame: Frame) -> int:
    """How many bytes of the frame's counts may come into this process."""
    if (spark := session_of(frame)) is None:
        return sys.maxsize

    from mlh_spark.engines.spark.budgets import DRIVER, budget

    return budget(spark, DRIVER)


def encode_tally(table: pa.Table, document: bytes) -> bytes:
    """A Parquet file with a document in its footer.

    Its columns are named by position, since Spark cannot read every name. Labels are decoded
    first, because a dictionary may be that of a far larger table.
    """
    plain = conform(table, plain_schema(table.schema))
    plain = plain.rename_columns([f"c{place}" for place in range(plain.num_columns)])
    sink = pa.BufferOutputStream()
    pq.write_table(plain.replace_schema_metadata({_DOCUMENT: document}), sink, compression="zstd")
    return sink.getvalue().to_pybytes()


def tally_document(content: bytes) -> bytes:
    return pq.read_metadata(pa.BufferReader(content)).metadata[_DOCUMENT]


def decode_tally(content: bytes, schema: pa.Schema) -> pa.Table:
    """`schema` is that of the table that was encoded."""
    texts = [f"c{place}" for place, kind in enumerate(schema.types) if kind == pa.string()]
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=texts).read(use_threads=False)
    return conform(table.rename_columns(schema.names), schema, keep_codes=True)


def in_memory(like: Frame, tables: Sequence[pa.Table], notes: Sequence[str]) -> Frame:
    """A frame of tables with the columns of `like`, and on its engine."""

    def pieces(schema: pa.Schema) -> "list[Piece]":
        slices = (t.slice(at, TABLE_ROWS) for t in tables for at in range(0, len(t), TABLE_ROWS))
        return [partial(conform, table, schema, keep_codes=True) for table in slices]

    rows = LocalFrame(lambda schema: iter(pieces(schema)), like.schema, like.conventions, notes)
    if (spark := session_of(like)) is None:
        return rows

    from mlh_spark.engines.spark.on_driver import DriverFrame

    return DriverFrame(spark, rows)


def on_executors(
    counted: Frame, files: Sequence[tuple[str, pa.Schema]], notes: Sequence[str]
) -> Frame:
    """A tally of a Spark frame's rows and those of some files, each with its URI and schema."""
    from pyspark.sql.types import StructType

    from mlh_spark.engines.spark import bridge
    from mlh_spark.engines.spark.frame import SparkFrame, SparkTally

    assert isinstance(counted, SparkFrame)
    df, tally = bridge.by_position(counted.df), None
    try:
        for schema in dict.fromkeys(schema for _, schema in files):
            stored = pa.schema(zip(bridge.positions(len(schema)), schema.types, strict=True))
            reader = counted.spark.read.schema(bridge.spark_schema(stored, StructType()))
            part = reader.parquet(*bridge.literal_paths(uri for uri, own in files if own == schema))
            df = df.union(part.select(*(f"c{schema.names.index(n)}" for n in counted.schema.names)))
        df = df.toDF(*counted.schema.names)
        tally = SparkTally.of_counts(df, SparkFrame(df, counted.conventions, notes))
        tally.count()  # now, while the caller can still read the log in their place
    except Exception as error:  # Spark Connect and py4j share no narrower class
        if tally is not None:
            tally.release()
        raise InputError(f"the executors cannot read {files[0][0]}: {error!s:.200}") from None
    return tally
