"""Arrays on Spark, as messages: one row holds the arrays of a whole bucket of nodes.

A Python call or a Spark row for each node would cost a hundred times the arithmetic. Messages are
pickled by the job's own tasks and never outlive it.
"""

import heapq
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.errors import input_errors
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.engines.spark.tasks import Batches

SCHEMA = pa.schema(
    [
        ("address", pa.int32()),
        ("kind", pa.string()),
        ("sender", pa.int32()),
        ("content", pa.binary()),
    ]
)
_DDL = "address int, kind string, sender int, content binary"


class Message(NamedTuple):
    bucket: int
    kind: str
    content: Any


Inbox = dict[str, list[tuple[int, Any]]]
"""The messages of one bucket by kind, as (the sender's bucket, content) in the senders' order."""


class Shuffle:
    """Moves messages between a fixed number of buckets, each in a partition of its own."""

    def __init__(self, buckets: int) -> None:
        self.buckets = buckets
        # Spark places a row by the hash of its key, so take keys that hash to each partition.
        candidates = np.arange(64 + 32 * buckets, dtype=np.uint32)
        self.addresses = np.unique(spark_hash(candidates) % buckets, return_index=True)[1]

    def scatter(
        self, frame: SparkFrame, split: Callable[[pa.Table], Iterable[Message]]
    ) -> DataFrame:
        def pack(table: pa.Table) -> pa.Table:
            return pa.Table.from_pydict(self._rows(split(table), 0), SCHEMA)

        return frame.map(pack, SCHEMA).df

    def originate(
        self, spark: SparkSession, function: Callable[[int], Iterable[Message]]
    ) -> DataFrame:
        """The messages that one task for each bucket makes from the bucket's number alone."""

        def run(batches: Batches) -> Iterator[pa.Table]:
            for bucket in (bucket for batch in batches for bucket in batch.column(0).to_pylist()):
                yield pa.Table.from_pydict(self._rows(function(bucket), bucket), SCHEMA)

        numbers = spark.range(0, self.buckets, 1, self.buckets)
        return bridge.map_batches(numbers, run, bridge.spark_schema(SCHEMA, like=numbers.schema))

    def repartition(self, *messages: DataFrame) -> DataFrame:
        return union(messages).repartition(self.buckets, "address")

    def apply(
        self,
        function: Callable[[int, Inbox], Iterable[Message]],
        resident: DataFrame,
        incoming: DataFrame | None = None,
    ) -> DataFrame:
        """A pandas UDF on each bucket of repartitioned messages, joined with the incoming ones."""
        bucket_of = {address: bucket for bucket, address in enumerate(self.addresses.tolist())}

        def run(rows: pd.DataFrame) -> pd.DataFrame:
            inbox: Inbox = defaultdict(list)
            for _, kind, sender, content in rows.sort_values("sender").itertuples(index=False):
                inbox[kind].append((sender, pickle.loads(content)))
            bucket = bucket_of[rows["address"].iloc[0]]
            sent = pd.DataFrame(self._rows(function(bucket, inbox), bucket))
            return sent if len(sent) else pd.DataFrame()  # pandas mistypes empty columns

        def run_joined(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
            return run(pd.concat([part for part in (left, right) if len(part)]))

        groups = resident.groupBy("address")
        if incoming is None:
            return groups.applyInPandas(run, _DDL)
        return groups.cogroup(incoming.groupBy("address")).applyInPandas(run_joined, _DDL)

    def _rows(self, messages: Iterable[Message], sender: int) -> dict[str, Any]:
        messages = list(messages)
        return {
            "address": self.addresses[[message.bucket for message in messages]].astype(np.int32),
            "kind": [message.kind for message in messages],
            "sender": np.full(len(messages), sender, np.int32),
            "content": [pickle.dumps(message.content, protocol=5) for message in messages],
        }


def balanced(sizes: np.ndarray, buckets: int) -> np.ndarray:
    """Each item's bucket: the largest items first, each into the emptiest bucket."""
    loads, bucket_of = [(0.0, bucket) for bucket in range(buckets)], np.zeros(len(sizes), np.int32)
    for item in np.argsort(-sizes)[: np.count_nonzero(sizes)]:
        load, bucket_of[item] = loads[0]
        heapq.heapreplace(loads, (load + sizes[item], loads[0][1]))
    return bucket_of


def only(messages: DataFrame, kind: str) -> DataFrame:
    return messages.where(F.col("kind") == kind)


def contents(table: pa.Table) -> Iterator[Any]:
    """On an executor: what a table of messages holds."""
    return (pickle.loads(content.as_buffer()) for content in table["content"])


def fetch(*messages: DataFrame) -> list[Any]:
    """The contents of a few small messages, in an order that does not depend on the schedule."""
    with input_errors():
        rows = union(messages).select("content").collect()
    return [pickle.loads(row[0]) for row in rows]


def union(frames: Iterable[DataFrame]) -> DataFrame:
    return reduce(lambda left, right: left.union(right), frames)


def spark_hash(values: np.ndarray) -> np.ndarray:
    """Spark's `hash` of 32-bit integers: MurmurHash3 with seed 42. Only the balance needs it."""

    def rotate(bits: np.ndarray, by: int) -> np.ndarray:
        return (bits << np.uint32(by)) | (bits >> np.uint32(32 - by))

    state = rotate(values * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593) ^ np.uint32(42)
    state = rotate(state, 13) * np.uint32(5) + np.uint32(0xE6546B64) ^ np.uint32(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        state = (state ^ state >> np.uint32(shift)) * np.uint32(factor)
    return (state ^ state >> np.uint32(16)).view(np.int32)
