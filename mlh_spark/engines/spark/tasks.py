"""Independent pieces of work as Spark tasks."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import DataFrame, SparkSession

from mlh_spark.engines.spark.errors import input_errors
from mlh_spark.engines.spark.session import ship_package, slots
from mlh_spark.methods.tasks import Item, Result

Batches = Iterator[pa.RecordBatch]


class SparkTasks:
    """Implements `Tasks` with one Spark task an item."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    @property
    def slots(self) -> int:
        return slots(self._spark)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if not len(items):
            return []
        pickled = [cloudpickle.dumps(item) for item in items]  # a task unpacks only its own

        def run(batches: Batches) -> Iterator[Result]:
            for batch in batches:
                for place in batch.column(0).to_pylist():
                    yield function(pickle.loads(pickled[place]))

        return collect_objects(self._spark.range(0, len(items), 1, len(items)), run)


def collect_objects(df: DataFrame, function: Callable[[Batches], Iterator[Any]]) -> list[Any]:
    """The Python objects that `function` yields on each partition, in the partitions' order."""

    def pickled(batches: Any) -> Batches:
        for result in function(batches):
            content = pa.array([cloudpickle.dumps(result)], pa.binary())
            yield pa.RecordBatch.from_arrays([content], ["content"])

    ship_package(df.sparkSession)
    with input_errors():
        rows = df.mapInArrow(pickled, "content binary").collect()
    return [pickle.loads(row[0]) for row in rows]
