"""What a task of plan `levels` does. A partition is one bucket of one level's nodes.

Nodes are bucketed by their parent, so a partition adds up its nodes' messages by parent before it
sends them. The top level is bucketed by node, and each of its partitions has a copy of the root.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlh_spark.cells.cells import Cells, places_by_bucket
from mlh_spark.cells.paths import PathIndex, Paths
from mlh_spark.cells.shards import Coordinates, Nodes, Shard
from mlh_spark.core.filter import Evidence, Posterior
from mlh_spark.core.sweep import Point, SiteUpdate, filter_up, smooth_down, update_sites
from mlh_spark.core.tree import Tree
from mlh_spark.engines.spark.shuffle import Inbox, Message
from mlh_spark.model.nodes import node_table


class LevelPartition(NamedTuple):
    tree: Tree
    parents: dict[int, np.ndarray]  # bucket above → which of the tree's parents live there
    children: dict[int, np.ndarray]  # bucket below → which of the tree's nodes it hangs from


@dataclass(frozen=True)
class LevelPartitioner:
    coordinates: Coordinates
    buckets: int
    spread: int  # over how many buckets the children of one parent may lie

    def bucket(self, paths: Paths, depth: int) -> np.ndarray:
        """Where the nodes of this depth live."""
        widths, spread = self.coordinates.widths, self.buckets if depth == 1 else self.spread
        place = paths.hashes(widths[depth - 1]) % np.uint64(self.buckets)
        if spread > 1:
            place += paths.hashes(widths[depth]) % np.uint64(spread)
        return place.astype(np.intp) % self.buckets

    def sort_cells(self, cells: Cells) -> Iterator[Message]:
        for depth, places in places_by_bucket(np.maximum(cells.paths.depth, 1)):
            level = cells.take(places)
            for bucket, part in level.split(self.bucket(level.paths, depth)):
                yield Message(bucket, f"cells {depth}", part)

    def build(
        self,
        depth: int,
        no_cells: Cells,
        change: Callable[[Cells], Cells] | None,
        bucket: int,
        inbox: Inbox,
    ) -> Iterator[Message]:
        """Make a partition from its own cells and from the parents that the level below names."""
        cells = Cells.merge([part for _, part in inbox[f"cells {depth}"]] or [no_cells])
        cells = change(cells) if change and len(cells) else cells
        named: dict[int, Nodes] = dict(inbox["parents"])
        below = None
        if named:
            paths, amounts = zip(*named.values(), strict=True)
            below = Nodes(Paths.concatenate(paths), np.concatenate(amounts, axis=1))
        shard = Shard.of_levels(cells, self.coordinates, (0, 1) if depth == 1 else (depth,), below)

        children, parents = {}, {}
        if named:
            index = PathIndex(shard.nodes[-1].paths, self.coordinates.widths)
            children = {sender: index.find(nodes.paths) for sender, nodes in named.items()}
        if depth > 1:
            parents = dict(places_by_bucket(self.bucket(shard.parents.paths, depth - 1)))
        for above, places in parents.items():
            nodes = Nodes(
                shard.parents.paths.take(places).compact(), shard.parents.amounts[:, places]
            )
            yield Message(above, "parents", nodes)
        yield Message(bucket, "partition", LevelPartition(shard.tree, parents, children))
        yield Message(bucket, "names", shard.nodes)
        yield Message(bucket, "statistics", shard.statistics)


@dataclass(frozen=True)
class LevelStep:
    """One step of a sweep. The top level's step both filters and smooths."""

    point: Point
    update: SiteUpdate | None
    filtering: bool
    smoothing: bool
    variance: float | None = None  # if given, also make the node table

    def __call__(self, bucket: int, inbox: Inbox) -> Iterator[Message]:
        tree, parents, children = inbox["partition"][0][1]
        state: Any = inbox["state"][0][1] if inbox["state"] else (None, None)
        warm, below = state
        if self.filtering:
            warm = update_sites(tree, warm, self.point, self.update)
            below = _from_children(inbox["message"], children, len(tree.levels[-1]))
        filtered = filter_up(tree, warm, self.point, below)
        if not self.smoothing:
            sent = filtered[0].message.summed(tree.levels[0].parent, tree.parents)
            for above, places in parents.items():
                yield Message(above, "message", Evidence(*(part[..., places] for part in sent)))
            yield Message(bucket, "state", (warm, below))
            return

        warm, smoothed, totals = smooth_down(
            tree, warm, self.point, filtered, _from_parents(inbox["message"], parents)
        )
        for lower, places in children.items():
            yield Message(lower, "message", smoothed[-1].posterior.take(places))
        yield Message(bucket, "state", (warm, None))
        yield Message(bucket, "totals", totals)
        if self.variance is not None:
            depths = [level.depth for level in tree.levels]
            table = node_table(inbox["names"][0][1], depths, smoothed, self.point, self.variance)
            yield Message(bucket, "nodes", table)


def _from_children(messages: list, children: dict[int, np.ndarray], nodes: int) -> Evidence | None:
    if not children:
        return None
    places, parts = _joined(messages, children)
    return Evidence(*parts).summed(places, nodes)


def _from_parents(messages: list, parents: dict[int, np.ndarray]) -> Posterior | None:
    if not parents:
        return None
    places, parts = _joined(messages, parents)
    return Posterior(*parts).take(np.argsort(places))


def _joined(messages: list, places: dict[int, np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The messages end to end, with the node that each entry is for."""
    senders, contents = zip(*messages, strict=True)
    assert set(senders) == set(places), "a message was lost"
    parts = [np.concatenate(part, axis=-1) for part in zip(*contents, strict=True)]
    return np.concatenate([places[sender] for sender in senders]), parts
