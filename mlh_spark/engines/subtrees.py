"""Work on whole top-level subtrees, which are independent given the parameters.

The local engine and the plans `driver` and `subtrees` all run these functions.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Protocol

import numpy as np
import pyarrow as pa

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.shards import Coordinates, Shard
from mlh_spark.core.convergence import SweepRequest, TreeSolver
from mlh_spark.core.sweep import SweepTotals
from mlh_spark.encoding.columns import listing
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.errors import InputError
from mlh_spark.methods import Method, method_names
from mlh_spark.methods.problem import Forest
from mlh_spark.model.nodes import node_table

SHARD_CELLS = 80_000  # large enough to hide Python's overhead, small enough to stay in cache


class Plan(Forest, Protocol):
    """A forest that can also hand over its nodes."""

    def nodes(self, request: SweepRequest, variance: float) -> Frame:
        """The node table at the request's parameters. It outlives the forest."""


def check_trees(method: Method, encoding: Encoding) -> None:
    """Refuse a method that takes one tree, where the formula has several."""
    if encoding.crossed and not method.crossed:
        names = listing([tree.levels[0].name for tree in encoding.hierarchy.trees])
        able = method_names(encoding.family, lambda other: other.crossed)
        raise InputError(
            f"method {method.name} takes one hierarchy, but {names} are crossed; these methods "
            f"take several: {able}"
        )


def cut_between_subtrees(cells: Cells, coordinates: Coordinates) -> list[slice]:
    """Runs of whole subtrees with about `SHARD_CELLS` cells each."""
    return cut_at_top_level(cells, coordinates.widths[1], -(-len(cells) // SHARD_CELLS))


def cut_at_top_level(cells: Cells, width: int, count: int) -> list[slice]:
    """At most `count` runs of about one length, cut where the first `width` keys change."""
    starts = np.append(np.flatnonzero(cells.paths.differs(width)), len(cells))
    even = np.linspace(0, len(cells), count + 1)
    bounds = sorted(set(starts[np.searchsorted(starts, even)].tolist()))
    return [slice(*span) for span in pairwise(bounds)]


def converge_shard(
    request: SweepRequest, all_size: float, shard: Shard, solver: TreeSolver
) -> SweepTotals:
    return solver.converge_sites(_share_of(request, all_size, shard))


def shard_nodes(
    request: SweepRequest, variance: float, all_size: float, shard: Shard, solver: TreeSolver
) -> pa.Table:
    solver.converge_for_nodes(_share_of(request, all_size, shard))
    point = replace(request.point, all_columns=True)
    depths = [level.depth for level in shard.tree.levels]
    return node_table(shard.nodes, depths, solver.smoothed(point), point, variance)


def _share_of(request: SweepRequest, all_size: float, shard: Shard) -> SweepRequest:
    """The request with one shard's share of the tolerance; the shares add up to it."""
    share = np.sqrt(shard.statistics.size.sum() / all_size)
    return replace(request, tolerance=request.tolerance * share)
