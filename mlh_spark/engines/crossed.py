"""A model with several trees, on any engine. A plan only says where the shards are kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np
import pyarrow as pa

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.crossed import CrossedTotals, MainNodes, NamedNodes, OtherTrees, level_sizes
from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.crossed.nodes import NodePosteriors
from mlh_spark.core.crossed.shard import CrossedShard, NodeRequest, ShardState, main_posteriors
from mlh_spark.core.crossed.solver import CrossedSolver, Shards
from mlh_spark.core.families.gaussian import weighted_rows
from mlh_spark.core.sweep import Point, SweepTotals
from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.subtrees import cut_at_top_level
from mlh_spark.formula.hierarchy import Hierarchy
from mlh_spark.model.nodes import crossed_node_table

SHARD_CELLS = 120_000
HALVED_FROM = 30_000  # cells, so that a second core has work
CELLS_PER_NODE = 6  # of the other trees, in a shard: each shard fills vectors over all those nodes

MainTable = Callable[[CrossedShard, ShardState, MainNodes], pa.Table]


def cut_into_shards(cells: Cells, others: OtherTrees, threads: bool = True) -> list[slice]:
    """A power of two of them, so that they share out evenly. The number of cores has no part."""
    size = max(SHARD_CELLS * (1 if threads else 4), CELLS_PER_NODE * len(others.named.nodes))
    count = 2 ** max(round(np.log2(len(cells) / size)), int(threads and len(cells) > HALVED_FROM))
    return cut_at_top_level(cells, others.coordinates.trees[cells.main][1], count)


class CrossedForest(ABC):
    """Implements `Plan`."""

    cells: Cells | None = None

    def __init__(
        self, shards: Shards, others: OtherTrees, totals: CrossedTotals, hierarchy: Hierarchy
    ) -> None:
        self.coordinates, self._others, self._hierarchy = others.coordinates, others, hierarchy
        nodes, own = others.named.nodes, totals.statistics
        self.statistics = own._replace(nodes=level_sizes(nodes, own.nodes))
        self._amounts = nodes.subtree_sums(totals.amounts)
        noise = own.scatter, float(weighted_rows(own.constant).real)
        self.solver = CrossedSolver(shards, nodes, others.keys, totals.groups, noise)

    @abstractmethod
    def _node_frame(self, main: MainTable, others: pa.Table) -> Frame:
        """The tables that `main` makes of the shards, and the other trees' table."""

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        return self.solver.converge_sites(request)

    def nodes(self, request: SweepRequest, variance: float) -> Frame:
        point = replace(request.point, all_columns=True)
        self.solver.converge_for_nodes(replace(request, point=point))
        others, wanted = self.solver.posteriors(point, int(self.statistics.nodes.sum()))
        table = partial(_table, self._hierarchy, point, variance)
        main = partial(_main_table, table, wanted)
        return self._node_frame(main, table(self._others.named, self._amounts, others))

    def fold(self, function: object, merge: object) -> NoReturn:
        raise NotImplementedError("with several trees no subtree is independent of the rest")

    def derive(self, function: object) -> NoReturn:
        raise NotImplementedError("the methods that simulate responses take one tree")


def _table(
    hierarchy: Hierarchy,
    point: Point,
    variance: float,
    named: NamedNodes,
    amounts: np.ndarray,
    posteriors: NodePosteriors,
) -> pa.Table:
    trees = [hierarchy.trees[tree] for tree in named.trees]
    paths = list(zip(trees, named.paths, strict=True))
    keys = len(hierarchy.key_columns)
    return crossed_node_table(named.nodes, paths, keys, amounts, posteriors, point, variance)


def _main_table(
    table: Callable[[NamedNodes, np.ndarray, NodePosteriors], pa.Table],
    request: NodeRequest,
    shard: CrossedShard,
    state: ShardState,
    main: MainNodes,
) -> pa.Table:
    return table(*main, main_posteriors(request, shard, state))
