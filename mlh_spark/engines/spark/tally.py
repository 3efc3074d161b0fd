"""A tally on Spark, cached as whole Arrow tables.

Several passes read a tally. From Spark's own cache each would turn every row into Arrow again,
which costs more than the work that the pass does.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from mlh_spark.arrays.arrow import TABLE_ROWS, concatenate
from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.budgets import result_limit
from mlh_spark.engines.spark.errors import input_errors
from mlh_spark.engines.spark.frame import Reader, SparkFrame, keep
from mlh_spark.engines.spark.tasks import Batches

_PACKED = T.StructType().add("rows", "long").add("bytes", "long").add("content", "binary")


class SparkTally(SparkFrame):
    def __init__(self, packed: DataFrame, columns: T.StructType, origin: SparkFrame) -> None:
        """`packed` comes from `pack_tables`, and holds tables with these columns."""
        super().__init__(packed, origin.conventions, origin.notes, origin)
        self._packed, self._columns = keep(packed), columns

    @staticmethod
    def of_counts(counts: DataFrame, origin: SparkFrame) -> "SparkTally":
        tables = partial(bridge.tables_of, schema=bridge.arrow_schema(counts.schema))
        return SparkTally(pack_tables(counts, tables), counts.schema, origin)

    @cached_property
    def df(self) -> DataFrame:
        return bridge.map_batches(*self._reader(), self._columns)

    @property
    def spark(self) -> SparkSession:
        return self._packed.sparkSession

    @cached_property
    def schema(self) -> pa.Schema:
        return bridge.arrow_schema(self._columns)

    def count(self) -> int:
        return self._sizes[0]

    def collect(self, max_bytes: int) -> pa.Table | None:
        if self._sizes[1] > min(max_bytes, result_limit(self.spark)):
            return None
        packed = bridge.to_table(self._packed.select("content"))
        return concatenate(list(_unpack(iter(packed.to_batches()))), self.schema)

    def release(self) -> None:
        self._packed.unpersist()

    def _reader(self) -> Reader:
        return self._packed.select("content"), _unpack

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        with input_errors():
            rows, size = self._packed.agg(F.sum("rows"), F.sum("bytes")).collect()[0]
        return rows or 0, size or 0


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


def _unpack(batches: Batches) -> Iterator[pa.Table]:
    for batch in batches:
        for content in batch.column(0):  # copied, so that the arrays are aligned
            yield pa.ipc.open_stream(pa.py_buffer(content.as_py())).read_all()
