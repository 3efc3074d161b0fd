"""Several trees with all cells in this process: the local engine, and Spark's plan `driver`."""

import operator
from functools import reduce
from typing import TypeVar

import numpy as np
import pyarrow as pa

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.crossed import CrossedTotals, OtherTrees, crossed_shard, distinct_paths
from mlh_spark.cells.shards import Coordinates
from mlh_spark.core.crossed.shard import CrossedShard, ShardState
from mlh_spark.core.crossed.solver import Visit
from mlh_spark.engines.crossed import CrossedForest, MainTable, cut_into_shards
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.local.threads import on_all_cores
from mlh_spark.formula.hierarchy import Hierarchy

T = TypeVar("T")


class MemoryShards:
    """Implements `Shards`, on all cores. Results are added in the shards' order."""

    def __init__(self, shards: list[CrossedShard]) -> None:
        self.shards = shards
        self.states: dict[int, ShardState] = {}

    def visit(self, function: Visit[T], size: int, cold: bool = False) -> T:
        def one(place: int) -> T:
            old = self.states.pop(place, None)
            with np.errstate(all="ignore"):  # each thread has its own; see `CrossedSolver`
                self.states[place], result = function(self.shards[place], None if cold else old)
            return result

        return reduce(operator.add, on_all_cores(one, range(len(self.shards))))

    def product(self, x: np.ndarray) -> np.ndarray:
        couplings = [self.states[place].coupling for place in range(len(self.shards))]
        return reduce(operator.iadd, on_all_cores(lambda each: each.product(x), couplings))


class MemoryCrossedForest(CrossedForest):
    def __init__(self, cells: Cells, coordinates: Coordinates, hierarchy: Hierarchy) -> None:
        self.cells = cells
        others = OtherTrees.of(on_all_cores(distinct_paths, cells.crossed), coordinates, cells.main)
        spans = cut_into_shards(cells, others)
        built = on_all_cores(lambda span: crossed_shard(cells.take(span), others), spans)
        shards, self._main, totals = zip(*built, strict=True)
        self._shards = MemoryShards(list(shards))
        super().__init__(self._shards, others, reduce(CrossedTotals.merge, totals), hierarchy)

    def _node_frame(self, main: MainTable, others: pa.Table) -> LocalFrame:
        shards, states = self._shards.shards, self._shards.states
        tables = on_all_cores(
            lambda i: main(shards[i], states[i], self._main[i]), range(len(shards))
        )
        return LocalFrame.of(pa.concat_tables([*tables, others]))

    def release(self) -> None:
        self._shards.states.clear()
