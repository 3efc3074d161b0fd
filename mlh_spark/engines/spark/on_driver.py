"""Counts that are small enough to stay on the driver, where a pass over them starts no job."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.frame import SparkFrame

T = TypeVar("T")
_ANY_SIZE = 1 << 62


class DriverTally(SparkFrame):
    """Rows that go to the executors only if a plan maps or folds them."""

    def __init__(self, spark: SparkSession, rows: LocalFrame) -> None:
        self._spark, self._rows = spark, rows
        self._conventions, self._notes, self._origin = rows.conventions, rows.notes, None

    @cached_property
    def df(self) -> DataFrame:
        return bridge.from_table(self._spark, self._rows.collect(_ANY_SIZE))

    @property
    def spark(self) -> SparkSession:
        return self._spark

    @cached_property
    def schema(self) -> pa.Schema:
        return self._rows.schema

    def select(self, names: Sequence[str]) -> SparkFrame:
        return DriverFrame(self._spark, self._rows.select(names))

    def count(self) -> int:
        return self._rows.count()

    def collect(self, max_bytes: int) -> pa.Table | None:
        return self._rows.collect(max_bytes)


class DriverFrame(DriverTally):
    """Rows that are mapped, folded and counted on the driver too."""

    def tally(self, names: Sequence[str]) -> SparkFrame:
        return DriverTally(self._spark, self._rows.tally(names))

    def map(self, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> SparkFrame:
        return DriverFrame(self._spark, self._rows.map(function, schema))

    def fold(self, function: Callable[[pa.Table], T], merge: Callable[[T, T], T]) -> T | None:
        return self._rows.fold(function, merge)
