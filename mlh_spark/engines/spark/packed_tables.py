"""Whole Arrow tables as the rows of a Spark frame, which is how a tally is cached.

Several passes read a tally. From Spark's own cache each would turn every row into Arrow again,
which costs more than the work that the pass does.
"""

from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from mlh_spark.arrays.arrow import TABLE_ROWS
from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.tasks import Batches

_PACKED = T.StructType().add("rows", "long").add("bytes", "long").add("content", "binary")


def pack_tables(df: DataFrame, tables: Callable[[Batches], Iterable[pa.Table]]) -> DataFrame:
    """A row for each run of rows in the tables that a task makes of its batches."""

    def pack(batches: Batches) -> Iterator[pa.Table]:
        for table in tables(batches):
            for start in range(0, len(table), TABLE_ROWS):
                yield _pack(table.slice(start, TABLE_ROWS))

    return bridge.map_batches(df, pack, _PACKED)


def _pack(table: pa.Table) -> pa.Table:
    columns = [c.dictionary_encode() if c.type == pa.string() else c for c in table.columns]
    encoded, sink = pa.table(columns, names=table.column_names), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, encoded.schema) as stream:
        stream.write_table(encoded)
    content = sink.getvalue().to_pybytes()
    return pa.table({"rows": [len(table)], "bytes": [len(content)], "content": [content]})


def unpack_tables(batches: Batches) -> Iterator[pa.Table]:
    for batch in batches:
        for content in batch.column(0):  # copied, so that the arrays are aligned
            yield pa.ipc.open_stream(pa.py_buffer(content.as_py())).read_all()
