"""Plan `subtrees` for several trees: each task holds whole top-level subtrees of the main tree.

Vectors over the other trees' nodes go out to the tasks, and sums by node come back, so a pass has
no shuffle. A shard's sites stay with it as a local checkpoint. The passes of conjugate gradients
read only its small `coupling` column.
"""

import operator
import pickle
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, StructField, StructType

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.collapse import Collapse
from mlh_spark.cells.crossed import CrossedTotals, OtherTrees, crossed_shard, distinct_paths
from mlh_spark.cells.paths import Paths
from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.crossed.solver import LEAST_PROBES, Visit
from mlh_spark.core.sweep import SweepTotals
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.prepare import Prepared
from mlh_spark.engines.crossed import CrossedForest, MainTable, cut_into_shards
from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.budgets import CROSSED, budget, megabytes, result_limit
from mlh_spark.engines.spark.checkpoints import drop, surviving
from mlh_spark.engines.spark.errors import input_errors
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.engines.spark.isolation import unpersist_with
from mlh_spark.engines.spark.plans.subtrees import by_subtree
from mlh_spark.engines.spark.session import ship_package
from mlh_spark.engines.spark.shuffle import Message
from mlh_spark.engines.spark.tasks import Batches
from mlh_spark.errors import InputError
from mlh_spark.formula.hierarchy import Hierarchy

T = TypeVar("T")

_COLUMNS = ("content", "state", "coupling", "result")  # a task's last row has only its result
_STATES = StructType([StructField(name, BinaryType()) for name in _COLUMNS])
_RESULTS = StructType([_STATES["result"]])


class OtherPaths(NamedTuple):
    """The distinct paths of the trees beside the main one."""

    trees: list[Paths]

    @staticmethod
    def of(cells: Cells) -> "OtherPaths":
        return OtherPaths(list(map(distinct_paths, cells.crossed)))

    def merge(self, other: "OtherPaths") -> "OtherPaths":
        pairs = zip(self.trees, other.trees, strict=True)
        return OtherPaths([distinct_paths(Paths.concatenate(pair)) for pair in pairs])


def check_other_trees(tally: SparkFrame, prepared: Prepared) -> None:
    """Refuse, before any of them comes to the driver, more nodes than its budget takes."""
    encoding, limit = prepared.encoding, budget(tally.spark, CROSSED)
    leaves = sum(prepared.leaves) - prepared.leaves[prepared.main_tree]
    each = 8 * len(encoding.random_names) * (1 + len(encoding.fixed_names) + LEAST_PROBES)
    if leaves * each > limit:
        main = encoding.hierarchy.trees[prepared.main_tree].levels[-1].name
        raise InputError(
            f"the trees beside that of {main!r} have about {leaves:,} leaves, whose vectors "
            f"({megabytes(leaves * each)}) go to every task and exceed the budget of "
            f"{megabytes(limit)}; leave out their finest level, or raise {CROSSED.key}"
        )


class SparkShards:
    """Implements `Shards`."""

    def __init__(self, built: DataFrame, tasks: int) -> None:
        """`built` has a pickled (shard, its main nodes) in each row of `content`."""
        self._built, self._tasks = built, tasks
        self.latest: DataFrame | None = None
        self._couplings: DataFrame | None = None  # of `latest`

    def visit(self, function: Visit[T], size: int, cold: bool = False) -> T:
        spent, self._couplings = self.latest, None
        if cold or spent is None:
            rows = self._built.select(
                "content", *(F.lit(None).cast("binary").alias(n) for n in _COLUMNS[1:3])
            )
        else:
            rows = self.states()
        self.latest = rows.mapInArrow(partial(_visit, function), _STATES).localCheckpoint(
            eager=False
        )
        try:
            return self.total(_present(self.latest, "result"), size)
        finally:
            if spent is not None:
                drop(spent)

    def product(self, x: np.ndarray) -> np.ndarray:
        assert self.latest is not None
        if self._couplings is None:
            self._couplings = _present(self.latest, "coupling")
        products = partial(_add_up, operator.methodcaller("product", x), operator.add)
        return self.total(self._couplings.mapInArrow(products, _RESULTS), x.nbytes)

    def states(self) -> DataFrame:
        assert self.latest is not None
        return self.latest.where("content IS NOT NULL").selectExpr(*_COLUMNS[:3])

    def total(self, results: DataFrame, size: int, merge: Callable = operator.add) -> Any:
        """Merge a pickle of about `size` bytes from each task: on the cluster first, if many."""
        room = min(result_limit(results.sparkSession), 4 * budget(results.sparkSession, CROSSED))
        if self._tasks * size > room:
            merging = partial(_add_up, lambda result: result, merge)
            results = results.repartition(max(int(room // size), 1)).mapInArrow(merging, _RESULTS)
        with input_errors():
            return reduce(merge, (pickle.loads(row[0]) for row in results.collect()))

    def hand_over(self) -> None:
        """Leave the checkpoint to a frame whose plan refers to it, and takes it with it."""
        self.latest = self._couplings = None

    def release(self) -> None:
        if self.latest is not None:
            drop(self.latest)


class SparkCrossedForest(CrossedForest):
    def __init__(
        self,
        tally: SparkFrame,
        collapse: Collapse,
        others: OtherTrees,
        bucket_of: np.ndarray,
        hierarchy: Hierarchy,
    ) -> None:
        def build(bucket: int, cells: Cells) -> Iterator[Message]:
            parts = []
            for span in cut_into_shards(cells, others, threads=False):
                shard, main, totals = crossed_shard(cells.take(span), others)
                parts.append(totals)
                yield Message(bucket, "shard", (shard, main))
            yield Message(bucket, "totals", reduce(CrossedTotals.merge, parts))

        width = others.coordinates.trees[others.main][1]
        self._built = by_subtree(tally, collapse, width, bucket_of, build).persist()
        shards, sums = (self._built.where(F.col("kind") == kind) for kind in ("shard", "totals"))
        self._shards = SparkShards(shards, int(bucket_of.max()) + 1)
        ship_package(tally.spark)
        size = 24 * len(others.named.nodes)
        totals = self._shards.total(sums.select("content"), size, CrossedTotals.merge)
        super().__init__(self._shards, others, totals, hierarchy)

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        with input_errors():  # once, since setting the loggers takes as long as a short pass
            return surviving(request, super().converge_sites)

    def nodes(self, request: SweepRequest, variance: float) -> Frame:
        return surviving(request, partial(super().nodes, variance=variance))

    def _node_frame(self, main: MainTable, others: pa.Table) -> SparkFrame:
        def tables(batches: Batches) -> Iterator[pa.Table]:
            for content, state, coupling in _rows(batches):
                shard, nodes = _load(content)
                yield main(shard, _load(state)._replace(coupling=_load(coupling)), nodes)

        rest = SparkFrame.of(self._built.sparkSession, others).df
        nodes = bridge.map_batches(self._shards.states(), tables, rest.schema).union(rest)
        with input_errors():
            nodes.persist(StorageLevel.MEMORY_AND_DISK_2).count()  # it cannot be made again
        self._shards.hand_over()
        unpersist_with(frame := SparkFrame(nodes), nodes)
        return frame

    def release(self) -> None:
        self._shards.release()
        self._built.unpersist()


def _visit(function: Visit, batches: Any) -> Batches:
    total = None
    for content, state, coupling in _rows(batches):
        old = _load(state)._replace(coupling=_load(coupling)) if state.is_valid else None
        with np.errstate(all="ignore"):
            new, result = function(_load(content)[0], old)
        total = result if total is None else total + result
        apart = new._replace(coupling=None)  # type: ignore[arg-type]
        yield _row(content.as_buffer(), _dump(apart), _dump(new.coupling), None)
    if total is not None:
        yield _row(None, None, None, _dump(total))


def _add_up(function: Callable[[Any], T], merge: Callable[[T, T], T], batches: Any) -> Batches:
    """One row with the merged results of a function of each pickle, or no row."""
    results = (function(_load(pickled)) for (pickled,) in _rows(batches))
    for first in results:
        yield _row(_dump(reduce(merge, results, first))).rename_columns(["result"])


def _present(frame: DataFrame, column: str) -> DataFrame:
    """In SQL, which takes a few calls to the JVM where a `Column` takes dozens."""
    return frame.where(f"{column} IS NOT NULL").selectExpr(column)


def _rows(batches: Batches) -> Iterator[tuple[pa.Scalar, ...]]:
    """A row is a whole shard."""
    return (row for batch in batches for row in zip(*batch.columns, strict=True))


def _row(*values: Any) -> pa.RecordBatch:
    """Binary columns around these bytes, without a copy."""

    def column(value: Any) -> pa.Array:
        if value is None:
            return pa.nulls(1, pa.binary())
        offsets = pa.py_buffer(np.array([0, len(value)], np.int32))
        return pa.Array.from_buffers(pa.binary(), 1, [None, offsets, pa.py_buffer(value)])

    return pa.RecordBatch.from_arrays(list(map(column, values)), _COLUMNS[: len(values)])


def _load(pickled: pa.Scalar) -> Any:
    return pickle.loads(pickled.as_buffer())


def _dump(value: Any) -> bytes:
    return pickle.dumps(value, protocol=5)
