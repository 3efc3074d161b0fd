"""Counting the rows of Parquet files in Spark tasks that read them with Arrow.

Spark's reader decodes every label before it groups by them. Arrow keeps the files' dictionary
codes, which is several times as fast. Each task counts some files as the local engine would, and
a shuffle brings equal rows together.
"""

import pickle
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from mlh_spark.cells.cells import places_by_bucket
from mlh_spark.engines.local.tally import collapse, merge_all, merged, split
from mlh_spark.engines.spark.budgets import arrow_reader
from mlh_spark.engines.spark.packed_tables import pack_tables
from mlh_spark.engines.spark.session import slots
from mlh_spark.engines.spark.shuffle import Message, Shuffle, balanced, contents
from mlh_spark.engines.spark.tasks import Batches
from mlh_spark.io.fileset import FileSet, Part
from mlh_spark.io.parquet import Parquet

TASK_ROWS = 1 << 23  # a task holds the distinct ones in memory; a file may have twice as many
_PLAIN = (pa.string(), pa.bool_(), pa.float32(), pa.float64())


def same_on_spark(schema: pa.Schema) -> bool:
    return all(kind in _PLAIN or pa.types.is_signed_integer(kind) for kind in schema.types)


def suits(spark: SparkSession, files: FileSet, schema: pa.Schema) -> bool:
    """Whether Arrow can open the files, and these columns are the same in Spark's types."""
    return (
        files.store.direct
        and len(schema) > 0
        and same_on_spark(schema)
        and all(isinstance(part.layout, Parquet) for part in files.inspection.parts)
        and max(map(row_count, files.inspection.parts)) <= 2 * TASK_ROWS
        and arrow_reader(spark)
    )


def count_files(spark: SparkSession, files: FileSet, schema: pa.Schema) -> DataFrame:
    """The distinct rows with their counts, as a `SparkTally` holds them."""
    parts = [from_anywhere(files, part) for part in files.inspection.parts]
    rows, cores = np.array([row_count(part) for part in parts]), slots(spark)
    task_of = balanced(rows, cores * max(1, -(-int(rows.sum()) // (cores * TASK_ROWS))))
    shuffle = Shuffle(int(task_of.max()) + 1)
    shares = {  # pickled, so that a task unpacks only its own
        task: pickle.dumps([parts[place] for place in places])
        for task, places in places_by_bucket(task_of)
    }
    buckets, names = shuffle.buckets, schema.names

    def count(task: int) -> Iterator[Message]:
        pieces = chain.from_iterable(part.pieces(schema) for part in pickle.loads(shares[task]))
        tables = (piece() for piece in pieces)
        counted = merged(collapse(table, names) for table in tables if table.num_rows)
        for bucket, part in split(counted, buckets) if counted else ():
            yield Message(bucket, "counts", part)

    def merge(batches: Batches) -> Iterator[pa.Table]:
        arrived = chain.from_iterable(contents(b.rename_columns(["content"])) for b in batches)
        if (table := merge_all(arrived, names)) is not None:
            yield table

    return pack_tables(
        shuffle.repartition(shuffle.originate(spark, count)).select("content"), merge
    )


def row_count(part: Part) -> int:
    assert isinstance(part.layout, Parquet)
    return part.layout.rows


def from_anywhere(files: FileSet, part: Part) -> Part:
    """Executors have working folders of their own."""
    path = files.store.resolve(part.file.path, follow_links=False).removeprefix("file:")
    return replace(part, file=part.file._replace(path=path))
