"""From cells to the arrays that the filter works on, with the labels kept beside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlh_spark.cells.cells import Cells, distinct_values
from mlh_spark.cells.coded_basis import CodedBasis
from mlh_spark.cells.paths import Paths
from mlh_spark.core.coded_matrix import CodedMatrix
from mlh_spark.core.families import MAX_EXPONENT
from mlh_spark.core.tree import Groups, Level, Tree


class Coordinates(NamedTuple):
    """The solver sees x · `fixed` and z · `random`: orthonormal columns, whatever the user's units.

    So the user's coefficients are `fixed` · β, and the user's effects `random` · φ.
    """

    trees: tuple[tuple[int, ...], ...]  # the `TreeSpec.widths` of each
    fixed: np.ndarray  # (p, p)
    random: np.ndarray  # (q, q)
    coded: CodedBasis | None = None  # where the cells' fixed columns are packed

    def columns(self, fixed: np.ndarray) -> np.ndarray | CodedMatrix:
        """The solver's columns from `Patterns.fixed`, each contiguous for the compiled code."""
        return self.coded.columns(fixed) if self.coded else (self.fixed.T @ fixed.T).T

    @property
    def widths(self) -> tuple[int, ...]:
        """For one tree: how many key columns name a node of each depth, the root's 0 first."""
        (widths,) = self.trees
        return widths

    def first_level(self, tree: int) -> int:
        """How many levels the trees before this one have."""
        return sum(len(widths) - 1 for widths in self.trees[:tree])


class Nodes(NamedTuple):
    """Some nodes of one level."""

    paths: Paths
    amounts: np.ndarray  # (3, n) the rows, size and total of all cells at or below each node


class CellStatistics(NamedTuple):
    """Facts about the data that add up over its parts.

    With several trees, "depth" is a level's number, and a row sits where it does in the main tree.
    """

    nodes: np.ndarray  # (depths,) nodes of each depth
    rows: np.ndarray  # (depths,) input rows that sit at each depth
    size: np.ndarray  # (depths,) their weighted number, or trials
    scatter: float
    constant: float
    columns: np.ndarray  # (p,) Σ size · x of each of the solver's columns
    exposure: float  # Σ size · exp(offset)
    reaching: np.ndarray  # (2, depths) the rows, and their size, whose path names each level
    reach: np.ndarray  # (p,) the largest |x| of each of the solver's columns

    def merge(self, other: "CellStatistics") -> "CellStatistics":
        added = (mine + theirs for mine, theirs in zip(self, other, strict=True))  # type: ignore[operator]
        return CellStatistics(*added)._replace(reach=np.maximum(self.reach, other.reach))


@dataclass(frozen=True)
class Shard:
    """A tree with the paths of its nodes."""

    tree: Tree
    nodes: list[Nodes]  # for each of the tree's levels
    parents: Nodes  # those that the first level hangs from
    statistics: CellStatistics

    @staticmethod
    def of_subtrees(cells: Cells, coordinates: Coordinates) -> "Shard":
        return Shard.of_levels(cells, coordinates, range(len(coordinates.widths)))

    @staticmethod
    def of_levels(
        cells: Cells, coordinates: Coordinates, depths: Sequence[int], below: Nodes | None = None
    ) -> "Shard":
        """Index the levels at `depths`.

        `below` names nodes of the last of them that have children elsewhere. Within a level the
        cells keep their order.
        """
        paths, amounts = cells.paths, np.array(cells.sums[:3])
        is_cell = np.ones(len(cells), bool)
        if below is not None:
            paths = Paths.concatenate([paths, below.paths])
            order = np.lexsort(paths.codes[::-1])
            paths, is_cell = paths.take(order), order < len(cells)
            amounts = np.concatenate([amounts, below.amounts], axis=1)[:, order]

        def nodes_at(depth: int) -> tuple[Nodes, np.ndarray, np.ndarray]:
            """The nodes, where each first occurs, and each path's node if it reaches this depth."""
            reaches = paths.depth >= depth
            new = paths.differs(coordinates.widths[depth]) & reaches
            node, first = np.cumsum(new) - 1, np.flatnonzero(new)
            totals = np.add.reduceat(amounts if reaches.all() else amounts * reaches, first, axis=1)
            return (
                Nodes(paths.take(first).cut(depth, coordinates.widths[depth]), totals),
                first,
                node,
            )

        parents, _, above = nodes_at(max(depths[0] - 1, 0))
        levels, nodes = [], []
        for depth in depths:
            found, first, node = nodes_at(depth)
            here = cells.paths.depth == depth
            own = slice(None) if here.all() else np.flatnonzero(here)
            groups = site_groups(cells.take(own), node[is_cell][own], coordinates)
            levels.append(Level(depth, above[first], groups))
            nodes.append(found)
            above = node
        tree = Tree(levels, len(parents.paths))
        counts = np.zeros(len(coordinates.widths), int)
        counts[list(depths)] = list(map(len, levels))
        statistics = cell_statistics(cells, coordinates, [one.groups for one in levels], counts)
        return Shard(tree, nodes, parents, statistics)


def site_groups(cells: Cells, node: np.ndarray, coordinates: Coordinates) -> Groups:
    """Sort a level's cells, which come in the order of their nodes, by node and direction."""
    pattern, size, total = cells.pattern, cells.sums.size, cells.sums.total
    random = cells.patterns.random @ coordinates.random
    intercepts = random.shape[1] == 1 and (random == 1).all()
    key = node
    if not intercepts:
        first, kind = distinct_values(cells.patterns.random)
        key = node * len(first) + kind[pattern]
        order = np.argsort(key, kind="stable")
        key, node, pattern, size, total = (a[order] for a in (key, node, pattern, size, total))
    start = np.flatnonzero(np.diff(key, prepend=-1))
    return Groups(
        node=node[start],
        direction=None if intercepts else np.ascontiguousarray(random[pattern[start]].T),
        start=np.append(start, len(key)).astype(np.int32),
        pattern=pattern,
        size=size,
        total=total,
        fixed=coordinates.columns(cells.patterns.fixed),
        offset=cells.patterns.offset,
    )


def cell_statistics(
    cells: Cells, coordinates: Coordinates, grouped: Sequence[Groups], nodes: np.ndarray
) -> CellStatistics:
    """Of cells that have been sorted into these groups, under this many nodes of each level."""
    sums, (columns, reach) = cells.sums, np.zeros((2, len(coordinates.fixed)))
    exposure = 0.0
    for groups in grouped:
        size = np.bincount(groups.pattern, groups.size, len(groups.fixed))
        columns += size @ groups.fixed
        exposure += size @ np.exp(np.clip(groups.offset, -MAX_EXPONENT, MAX_EXPONENT))
        reach = np.maximum(reach, groups.reach())
    sitting, reaching = np.zeros((2, 2, len(nodes)))
    for tree, paths in enumerate(cells.trees):
        first, depths = coordinates.first_level(tree), len(coordinates.trees[tree])
        numbers = [0, *range(first + 1, first + depths)]
        ends = np.array([np.bincount(paths.depth, part, depths) for part in (sums.rows, sums.size)])
        reaching[:, numbers] = np.cumsum(ends[:, ::-1], axis=1)[:, ::-1]
        if tree == cells.main:
            sitting[:, numbers] = ends
    return CellStatistics(
        nodes,
        sitting[0],
        sitting[1],
        sums.scatter.sum(),
        sums.constant.sum(),
        columns,
        exposure,
        reaching,
        reach,
    )
