"""Independent pieces of work as Spark tasks."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import DataFrame, SparkSession

from mlh_spark.engines.spark.errors import input_errors
from mlh_spark.engines.spark.session import ship_package, slots
from mlh_spark.methods.tasks import Item, Result, gather_results

Batches = Iterator[pa.RecordBatch]

MOST_JOBS = 10  # of a run that reports its progress
LEAST_WAVES = 2  # tasks for each slot in such a job, so that few slots wait for the last task


class SparkTasks:
    """Implements `Tasks` with one Spark task an item."""

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    @property
    def slots(self) -> int:
        return slots(self._spark)

    def map(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        done: Callable[[Result], None] | None = None,
    ) -> list[Result]:
        # A job's results arrive together, so a long run that is watched takes a few jobs.
        size = max(len(items), 1)
        if done is not None:
            size = self.slots * max(LEAST_WAVES, -(-len(items) // (MOST_JOBS * self.slots)))
        jobs = (self._run(function, items[at : at + size]) for at in range(0, len(items), size))
        return gather_results(chain.from_iterable(jobs), done)

    def _run(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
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
