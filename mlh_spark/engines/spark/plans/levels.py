"""Plan `levels`: the filter runs level by level across the cluster, so any tree fits.

Going up, a level's step is a pandas UDF on its nodes grouped by parent bucket. Going down, each
level is joined with its parents' posteriors. Only additive statistics reach the driver.

The partitions are cached with their lineage. The sites between sweeps are local checkpoints, which
keep the query plans short but go with a lost executor; they are then made again from a cold start.
"""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import NoReturn

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.collapse import Collapse
from mlh_spark.cells.shards import CellStatistics, Coordinates
from mlh_spark.core.convergence import SiteIteration, SweepRequest
from mlh_spark.core.sweep import Point, SiteUpdate, SweepTotals
from mlh_spark.engines.spark.checkpoints import drop, surviving
from mlh_spark.engines.spark.errors import input_errors
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.engines.spark.isolation import PrivateSetting, unpersist_with
from mlh_spark.engines.spark.plans.level_partitions import LevelPartitioner, LevelStep
from mlh_spark.engines.spark.shuffle import Shuffle, contents, fetch, only, union
from mlh_spark.model.nodes import node_schema


class LevelsForest(SiteIteration):
    """Implements `Plan`."""

    cells = None

    def __init__(
        self,
        tally: SparkFrame,
        collapser: Collapse,
        coordinates: Coordinates,
        no_cells: Cells,
        buckets: int,
        spread: int,
        change: Callable[[Cells], Cells] | None = None,
    ) -> None:
        super().__init__()
        arguments = tally, collapser, coordinates, no_cells, buckets, spread
        self._with_change = partial(LevelsForest, *arguments)
        self.coordinates, self._spark, self._post = coordinates, tally.spark, Shuffle(buckets)
        self._depths = range(1, len(coordinates.widths))
        self._latest: dict[int, DataFrame] = {}  # each level's last checkpoint
        self._built: dict[int, DataFrame] = {}
        # Adaptive execution would run each small shuffle as a job, and move the partitions.
        self._fixed_partitions = PrivateSetting(self._spark, "spark.sql.adaptive.enabled", "false")

        shuffle, partitioner = self._post, LevelPartitioner(coordinates, buckets, spread)
        with self._fixed_partitions.applied():
            cells = shuffle.scatter(tally, lambda table: partitioner.sort_cells(collapser(table)))
            cells = self._fixed_partitions.inside(cells).persist()
            named: list[DataFrame] = []
            for depth in reversed(self._depths):
                arrived = shuffle.repartition(only(cells, f"cells {depth}"), *named)
                built = shuffle.apply(partial(partitioner.build, depth, no_cells, change), arrived)
                self._built[depth] = shuffle.repartition(built).persist()
                named = [only(self._built[depth], "parents")]
            shard_statistics = fetch(*(only(built, "statistics") for built in self._built.values()))
        self.statistics = reduce(CellStatistics.merge, shard_statistics)
        cells.unpersist()

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        return surviving(request, super().converge_sites)

    def sweep(self, point: Point, update: SiteUpdate | None, cold: bool) -> SweepTotals:
        if cold:
            self._forget()
        with self._swept(LevelStep(point, update, filtering=True, smoothing=False)) as messages:
            return reduce(operator.add, fetch(only(messages, "totals")))

    def fold(self, function: object, merge: object) -> NoReturn:
        raise NotImplementedError("plan levels holds no whole subtrees")

    def derive(self, function: Callable[[Cells], Cells]) -> "LevelsForest":
        return self._with_change(function)

    def nodes(self, request: SweepRequest, variance: float) -> SparkFrame:
        def make(request: SweepRequest) -> SparkFrame:
            SiteIteration.converge_sites(self, request)
            point = replace(request.point, all_columns=True)
            with self._swept(LevelStep(point, None, True, False, variance)) as messages:
                schema = node_schema(self.coordinates.widths[-1])
                tables = SparkFrame(only(messages, "nodes"))
                frame = tables.map(lambda table: pa.concat_tables(contents(table)), schema)
                frame.df.persist(StorageLevel.MEMORY_AND_DISK_2).count()  # it cannot be made again
            self._latest = {}  # the frame's plan refers to these, and takes them with it
            kept = SparkFrame(self._fixed_partitions.outside(frame.df))
            unpersist_with(kept, frame.df)
            return kept

        return surviving(request, make)

    def release(self) -> None:
        self._forget()
        for built in self._built.values():
            built.unpersist()

    @contextmanager
    def _swept(self, up: LevelStep) -> Iterator[DataFrame]:
        """What every level makes on the way down. The block's one action runs the whole sweep."""
        turn, down = replace(up, smoothing=True), replace(up, filtering=False, smoothing=True)
        upward = [(depth, up) for depth in reversed(self._depths[1:])]
        downward = [(depth, down) for depth in self._depths[1:]]
        kinds = ["partition"] if up.variance is None else ["partition", "names"]
        messages: list[DataFrame] = []
        spent: list[DataFrame] = []
        try:
            with self._fixed_partitions.applied(), input_errors():
                for depth, apply in [*upward, (1, turn), *downward]:
                    if depth in self._latest:
                        spent.append(self._latest[depth])
                        messages.append(only(spent[-1], "state"))
                    inbox = self._post.repartition(*messages) if messages else None
                    resident = self._built[depth].where(F.col("kind").isin(kinds))
                    out = self._post.apply(apply, resident, inbox).localCheckpoint(eager=False)
                    self._latest[depth], messages = out, [only(out, "message")]
                yield union(self._latest.values())
        finally:
            for checkpoint in spent:
                drop(checkpoint)

    def _forget(self) -> None:
        while self._latest:
            drop(self._latest.popitem()[1])
