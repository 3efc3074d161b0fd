"""From the cells of several trees to the arrays that the crossed solver works on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlh_spark.arrays.distinct import distinct_rows
from mlh_spark.cells.cells import Cells
from mlh_spark.cells.paths import PathIndex, Paths
from mlh_spark.cells.shards import CellStatistics, Coordinates, cell_statistics, site_groups
from mlh_spark.core.crossed.incidence import Incidence
from mlh_spark.core.crossed.nodes import NodeLevel, NodeTrees
from mlh_spark.core.crossed.shard import CrossedShard
from mlh_spark.core.hashing import hash_rows, mix


class NamedNodes(NamedTuple):
    """Numbered nodes with their paths."""

    nodes: NodeTrees
    trees: list[int]  # which of the model's trees these are
    paths: list[Paths]  # for each of them, its nodes in order

    def keys(self) -> np.ndarray:
        """A hash of each node, the same however the cells are partitioned."""
        parts = zip(self.trees, self.paths, strict=True)
        hashes = (mix(paths.hashes(len(paths.labels)) + np.uint64(tree)) for tree, paths in parts)
        return np.concatenate([np.zeros(1, np.uint64), *hashes])


def distinct_paths(paths: Paths) -> Paths:
    """Each path once, in ascending order."""
    sizes = [len(labels) + 1 for labels in paths.labels]
    return paths.take(distinct_rows([row + 1 for row in paths.codes], sizes)[0]).compact()


def name_nodes(
    trees: list[int], paths: Sequence[Paths], coordinates: Coordinates
) -> tuple[NamedNodes, list[np.ndarray]]:
    """The nodes on some trees' sorted paths, and for each tree the node at the end of each path."""
    parents, levels, named, ends, count = [np.zeros(1, np.int32)], [], [], [], 1
    for tree, own in zip(trees, paths, strict=True):
        node, tree_levels, parts = np.zeros(len(own), np.int32), [], []
        for depth, width in enumerate(coordinates.trees[tree][1:], 1):
            reaches = own.depth >= depth
            new = own.differs(width) & reaches
            first, number = np.flatnonzero(new), coordinates.first_level(tree) + depth
            parents.append(node[first])
            tree_levels.append(NodeLevel(number, slice(count, count + len(first))))
            parts.append(own.take(first).cut(depth, width))
            node = np.where(reaches, np.cumsum(new, dtype=np.int32) + np.int32(count - 1), node)
            count += len(first)
        codes = np.concatenate([part.codes for part in parts], axis=1)
        named.append(Paths(own.labels, codes, np.concatenate([part.depth for part in parts])))
        levels.append(tree_levels)
        ends.append(node)
    return NamedNodes(NodeTrees(np.concatenate(parents), levels), trees, named), ends


@dataclass(frozen=True)
class OtherTrees:
    """The nodes of all trees but the main one. Every shard refers to this one numbering."""

    named: NamedNodes
    coordinates: Coordinates
    main: int

    @staticmethod
    def of(paths: Sequence[Paths], coordinates: Coordinates, main: int) -> "OtherTrees":
        """From the `distinct_paths` of each."""
        trees = [tree for tree in range(len(coordinates.trees)) if tree != main]
        return OtherTrees(name_nodes(trees, paths, coordinates)[0], coordinates, main)

    @cached_property
    def keys(self) -> np.ndarray:
        return self.named.keys()

    @cached_property
    def indexes(self) -> list[PathIndex]:
        widths = (self.coordinates.trees[tree] for tree in self.named.trees)
        return list(map(PathIndex, self.named.paths, widths))

    def find(self, paths: Sequence[Paths]) -> list[np.ndarray]:
        """Each path's node, tree by tree."""
        found = (index.find(own) for index, own in zip(self.indexes, paths, strict=True))
        firsts = (levels[0].span.start for levels in self.named.nodes.trees)
        return [np.where(n < 0, 0, n + first) for n, first in zip(found, firsts, strict=True)]


class CrossedTotals(NamedTuple):
    """Facts about the data that add up over the shards."""

    statistics: CellStatistics  # without the other trees' nodes
    amounts: np.ndarray  # (n, 1, 3) the rows, size and total at each of the other trees' nodes
    groups: int

    def merge(self, other: "CrossedTotals") -> "CrossedTotals":
        statistics = self.statistics.merge(other.statistics)
        return CrossedTotals(statistics, self.amounts + other.amounts, self.groups + other.groups)


class MainNodes(NamedTuple):
    """What the node table needs of one shard, beside the posteriors."""

    named: NamedNodes
    amounts: np.ndarray  # (n, 1, 3) of each node's whole subtree


def crossed_shard(
    cells: Cells, others: OtherTrees
) -> tuple[CrossedShard, MainNodes, CrossedTotals]:
    """Index the cells of whole top-level subtrees of the main tree."""
    coordinates = others.coordinates
    new = np.logical_or.reduce([paths.differs(len(paths.labels)) for paths in cells.trees])
    first, combination = np.flatnonzero(new), np.cumsum(new) - 1
    named, own = name_nodes([cells.main], [cells.paths.take(first).compact()], coordinates)
    places = np.stack([*own, *others.find([paths.take(first) for paths in cells.crossed])], axis=1)
    places, counts = places.astype(np.int32), (len(named.nodes), len(others.named.nodes))
    summed = np.array([np.bincount(combination, part) for part in cells.sums[:3]])
    own_amounts, amounts = Incidence(places, None, *counts).sums(summed)

    groups, node_keys = site_groups(cells, combination, coordinates), named.keys()
    places, direction = places[groups.node], None
    keys = node_keys[places[:, 0]]
    for column in places.T[1:]:
        keys = mix(keys) ^ others.keys[column]
    if groups.direction is not None:
        direction = np.ascontiguousarray(groups.direction.T)
        keys = mix(keys) ^ hash_rows(cells.patterns.random)[groups.pattern[groups.start[:-1]]]
    leaves = tuple(tree[-1].number for tree in (*named.nodes.trees, *others.named.nodes.trees))
    incidence = Incidence(places, direction, *counts)
    shard = CrossedShard(groups, incidence, named.nodes, leaves, keys, node_keys)

    nodes = np.zeros(1 + coordinates.first_level(len(coordinates.trees)), int)
    statistics = cell_statistics(cells, coordinates, [groups], level_sizes(named.nodes, nodes))
    main = MainNodes(named, named.nodes.subtree_sums(own_amounts))
    return shard, main, CrossedTotals(statistics, amounts, len(groups))


def level_sizes(nodes: NodeTrees, counts: np.ndarray) -> np.ndarray:
    """`counts`, with those of these trees' levels filled in."""
    counts = counts.copy()
    for number, span in nodes.levels:
        counts[number] = span.stop - span.start
    return counts
