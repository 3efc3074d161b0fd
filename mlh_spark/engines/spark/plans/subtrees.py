"""Plan `subtrees`: each task holds whole top-level subtrees and returns only additive statistics.

A task converges its sites from a cold start every time. That costs less than moving them between
passes, and makes it a pure function of its cells and the request.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import TypeVar

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.collapse import Collapse
from mlh_spark.cells.shards import CellStatistics, Coordinates, Shard
from mlh_spark.core.convergence import SweepRequest, TreeSolver
from mlh_spark.core.sweep import SweepTotals
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.engines.spark.isolation import unpersist_with
from mlh_spark.engines.spark.shuffle import Inbox, Message, Shuffle, contents
from mlh_spark.engines.subtrees import converge_shard, cut_between_subtrees, shard_nodes
from mlh_spark.model.nodes import node_schema

T = TypeVar("T")

SLOTS = 1 << 16  # top-level nodes are hashed into slots, and slots are packed into buckets


def slot_of(cells: Cells, width: int) -> np.ndarray:
    return (cells.paths.hashes(width) % np.uint64(SLOTS)).astype(np.intp)


def by_subtree(
    tally: SparkFrame,
    collapse: Collapse,
    width: int,
    bucket_of: np.ndarray,
    build: Callable[[int, Cells], Iterator[Message]],
) -> DataFrame:
    """Shuffle the cells into buckets of whole top-level subtrees, and `build` each bucket."""

    def split(table: pa.Table) -> Iterator[Message]:
        cells = collapse(table)
        for bucket, part in cells.split(bucket_of[slot_of(cells, width)]):
            yield Message(bucket, "cells", part)

    def merge(bucket: int, inbox: Inbox) -> Iterator[Message]:
        return build(bucket, Cells.merge([part for _, part in inbox["cells"]]))

    shuffle = Shuffle(int(bucket_of.max()) + 1)
    return shuffle.apply(merge, shuffle.repartition(shuffle.scatter(tally, split)))


class SubtreesForest:
    """Implements `Plan`."""

    cells = None

    def __init__(
        self,
        tally: SparkFrame,
        collapser: Collapse,
        coordinates: Coordinates,
        bucket_of: np.ndarray,
        change: Callable[[Cells], Cells] | None = None,
    ) -> None:
        self._with_change = partial(SubtreesForest, tally, collapser, coordinates, bucket_of)
        self.coordinates = coordinates

        def build(bucket: int, cells: Cells) -> Iterator[Message]:
            cells = change(cells) if change else cells
            for span in cut_between_subtrees(cells, coordinates):
                shard = Shard.of_subtrees(cells.take(span).compact(), coordinates)
                yield Message(bucket, "shard", shard)

        built = by_subtree(tally, collapser, coordinates.widths[1], bucket_of, build)
        self._shards = SparkFrame(built.select("content").persist())
        self.statistics = self.fold(operator.attrgetter("statistics"), CellStatistics.merge)

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        converge_sites = partial(converge_shard, request, self.statistics.size.sum())
        return self.fold(lambda shard: converge_sites(shard, TreeSolver(shard.tree)), operator.add)

    def fold(self, function: Callable[[Shard], T], merge: Callable[[T, T], T]) -> T:
        result = self._shards.fold(
            lambda table: reduce(merge, map(function, contents(table))), merge
        )
        assert result is not None
        return result

    def derive(self, function: Callable[[Cells], Cells]) -> "SubtreesForest":
        return self._with_change(function)

    def nodes(self, request: SweepRequest, variance: float) -> SparkFrame:
        nodes = partial(shard_nodes, request, variance, self.statistics.size.sum())

        def tables(table: pa.Table) -> pa.Table:
            return pa.concat_tables(
                nodes(shard, TreeSolver(shard.tree)) for shard in contents(table)
            )

        frame = self._shards.map(tables, node_schema(self.coordinates.widths[-1]))
        frame.df.persist(StorageLevel.MEMORY_AND_DISK).count()
        unpersist_with(frame, frame.df)
        return frame

    def release(self) -> None:
        self._shards.df.unpersist()
