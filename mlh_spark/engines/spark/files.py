"""Files as frames on Spark."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property, partial, reduce

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from mlh_spark.arrays.arrow import select_fields
from mlh_spark.encoding.frame import COUNT
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.arrow_scan import ArrowFiles, ArrowScan, scannable
from mlh_spark.engines.spark.arrow_tally import count_files, row_count, same_on_spark, suits
from mlh_spark.engines.spark.errors import input_errors
from mlh_spark.engines.spark.frame import SparkFrame, SparkTally
from mlh_spark.engines.spark.scan_parquet import scan_parquet
from mlh_spark.engines.spark.scan_text import TextScan
from mlh_spark.engines.spark.session import slots
from mlh_spark.engines.spark.tasks import Batches
from mlh_spark.errors import InputError
from mlh_spark.io.fileset import FileSet, Part
from mlh_spark.io.listing import is_hidden
from mlh_spark.io.options import Conventions
from mlh_spark.io.parquet import Parquet
from mlh_spark.io.store import LocalStore, is_remote

DRIVER_BYTES = 256 << 20
"""The most that the driver reads itself, from files that Spark's readers cannot open."""


class SparkFiles(SparkFrame):
    """Files, which stay unopened until their columns or rows are needed."""

    def __init__(self, spark: SparkSession, files: FileSet, origin: SparkFrame | None = None):
        self._spark = spark
        self._files = files
        self._origin = origin

    @cached_property
    def df(self) -> DataFrame:
        return self._read(self._files.inspection.schema)

    @property
    def spark(self) -> SparkSession:
        return self._spark

    @cached_property
    def schema(self) -> pa.Schema:
        inspected = self._files.inspection.schema
        if self._is_parquet and not same_on_spark(inspected):
            return bridge.arrow_schema(self.df.schema)
        return inspected

    @property
    def conventions(self) -> Conventions:
        return self._files.inspection.conventions

    @property
    def notes(self) -> Sequence[str]:
        return self._files.inspection.notes

    @property
    def inputs(self) -> Sequence[str]:
        if self._origin is not None:
            return self._origin.inputs
        return [self._files.store.resolve(file.path) for file in self._files.files]

    def partition_values(self, name: str) -> list[str] | None:
        return self._files.partition_values(name)

    def keep_partitions(self, name: str, values: Collection[str]) -> SparkFrame:
        return SparkFiles(self._spark, self._files.keep_partitions(name, values), self)

    def select(self, names: Sequence[str]) -> SparkFrame:
        fields = self._files.fields(names)
        if self._is_parquet or not names:
            return self._by_arrow(names, partial(super().select, names))
        return self._derive(self._read(fields))

    def map(self, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> SparkFrame:
        return self._by_arrow(self.schema.names, lambda: self._derive(self.df)).map(
            function, schema
        )

    def tally(self, names: Sequence[str]) -> SparkFrame:
        fields = self._files.fields(names)
        if COUNT in self._files.inspection.schema.names or not suits(
            self._spark, self._files, fields
        ):
            tally, parts = super().tally(names), self._files.inspection.parts
            if isinstance(tally, SparkTally) and all(isinstance(p.layout, Parquet) for p in parts):
                tally.input_rows = sum(map(row_count, parts))
            return tally
        columns = bridge.spark_schema(fields.append(pa.field(COUNT, pa.int64())), T.StructType())
        return SparkTally(count_files(self._spark, self._files, fields), columns, self)

    def _by_arrow(self, names: Sequence[str], plain: Callable[[], SparkFrame]) -> SparkFrame:
        """These columns, read by Arrow in the tasks if it can, and else the `plain` frame."""
        columns = select_fields(self.schema, names)
        if not scannable(self._spark, self._files, columns):
            return plain()
        return ArrowFiles(self._files, ArrowScan(columns), plain, self)

    @property
    def _is_parquet(self) -> bool:
        return isinstance(self._files.inspection.parts[0].layout, Parquet)

    def _read(self, schema: pa.Schema) -> DataFrame:
        if self._files.store.direct and is_remote(self._files.path):  # Spark has no connector
            return self._read_in_tasks(schema)
        for part in self._files.inspection.parts:
            if not _spark_can_read(part):
                return self._read_on_driver(schema, part.file.path)
        with input_errors():
            if self._is_parquet:
                frames = list(scan_parquet(self._spark, self._parts, schema))
            else:
                frames = list(self._text.scan(schema))
        return reduce(lambda above, below: above.union(below), frames)

    def _read_in_tasks(self, schema: pa.Schema) -> DataFrame:
        parts = self._files.inspection.parts

        def read(batches: Batches) -> Iterator[pa.Table]:
            for place in (place for batch in batches for place in batch.column(0).to_pylist()):
                yield from (piece() for piece in parts[place].pieces(schema))

        places = self._spark.range(0, len(parts), 1, min(len(parts), 4 * slots(self._spark)))
        return bridge.map_batches(places, read, bridge.spark_schema(schema, T.StructType()))

    @cached_property
    def _text(self) -> TextScan:
        return TextScan(self._spark, self._parts)

    @cached_property
    def _parts(self) -> dict[str, Part]:
        """By the URI that Spark knows each file under."""
        resolve = partial(self._files.store.resolve, follow_links=False)
        return {resolve(part.file.path): part for part in self._files.inspection.parts}

    def _read_on_driver(self, schema: pa.Schema, awkward: str) -> DataFrame:
        table = None
        if isinstance(self._files.store, LocalStore):
            table = LocalFrame(self._files.pieces, schema, self.conventions).collect(DRIVER_BYTES)
        if table is None:
            raise InputError(
                f"Spark cannot read {awkward}: it passes over names that start with _ or . or hold "
                "a colon, and reads no gzipped Parquet, UUIDs, times of day or 16-bit floats; "
                "change that or use --engine local"
            )
        return bridge.from_table(self._spark, table)


def _spark_can_read(part: Part) -> bool:
    name = part.file.path.rpartition("/")[2]
    if isinstance(part.layout, Parquet):
        has_uuids = pa.string() in part.layout.recorded.retyped.values()
        lacking = any(
            kind == pa.float16() or pa.types.is_time(kind) for kind in part.layout.schema.types
        )
        if part.packed or has_uuids or lacking:
            return False
    return not (is_hidden(name) or ":" in name)
