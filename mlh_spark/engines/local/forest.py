"""All cells in this process: the local engine, and Spark's plan `driver`."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import TypeVar

import pyarrow as pa

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.collapse import DesignFactors
from mlh_spark.cells.shards import CellStatistics, Coordinates, Shard
from mlh_spark.core.convergence import SweepRequest, TreeSolver
from mlh_spark.core.sweep import SweepTotals
from mlh_spark.encoding.prepare import Prepared
from mlh_spark.engines.local.crossed import MemoryCrossedForest
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.local.threads import on_all_cores
from mlh_spark.engines.subtrees import Plan, converge_shard, cut_between_subtrees, shard_nodes

T = TypeVar("T")


def forest_in_memory(cells: Cells, prepared: Prepared) -> Plan:
    """The forest of these cells, for one tree or several."""
    encoding = prepared.encoding
    coordinates = DesignFactors.of(prepared).coordinates(encoding)
    if encoding.crossed:
        return MemoryCrossedForest(cells, coordinates, encoding.hierarchy)
    return MemoryForest(cells, coordinates)


class MemoryForest:
    """Implements `Plan`. Shards of whole subtrees keep their sites, and converge on all cores."""

    def __init__(self, cells: Cells, coordinates: Coordinates) -> None:
        self.cells, self.coordinates = cells, coordinates
        spans = cut_between_subtrees(cells, coordinates)
        spans.sort(key=lambda span: span.start - span.stop)  # the largest starts first
        self.shards = on_all_cores(lambda s: Shard.of_subtrees(cells.take(s), coordinates), spans)
        self.solvers = [TreeSolver(shard.tree) for shard in self.shards]
        self.statistics = reduce(CellStatistics.merge, (shard.statistics for shard in self.shards))

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        parts = self._each(partial(converge_shard, request, self.statistics.size.sum()))
        return reduce(operator.add, parts)

    def fold(self, function: Callable[[Shard], T], merge: Callable[[T, T], T]) -> T:
        return reduce(merge, on_all_cores(function, self.shards))

    def derive(self, function: Callable[[Cells], Cells]) -> "MemoryForest":
        return MemoryForest(function(self.cells), self.coordinates)

    def nodes(self, request: SweepRequest, variance: float) -> LocalFrame:
        tables = self._each(partial(shard_nodes, request, variance, self.statistics.size.sum()))
        return LocalFrame.of(pa.concat_tables(tables))

    def release(self) -> None:
        """Nothing to do: the memory goes with the last reference."""

    def _each(self, function: Callable[[Shard, TreeSolver], T]) -> list[T]:
        pairs = list(zip(self.shards, self.solvers, strict=True))
        return on_all_cores(lambda pair: function(*pair), pairs)
