"""Finding one row's node in a tree, by a dict of the nodes' paths."""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from mlh_spark.cells.paths import Paths
from mlh_spark.formula.hierarchy import TreeSpec
from mlh_spark.serving.readers import ValueReaders

Row = Mapping[str, Any]
ROOT = -1


class NodeLookup:
    """A node is its place among the tree's `Paths`."""

    def __init__(self, tree: TreeSpec, paths: Paths, readers: ValueReaders) -> None:
        self.levels = len(tree.levels)
        self._widths, self._values_of = tree.widths, itemgetter(*tree.key_columns)
        self._nodes: dict[Any, int] = {}  # by a tuple of labels, or the label if there is only one
        labels = [np.array(column.to_pylist(), object) for column in paths.labels]
        for depth, width in enumerate(tree.widths[1:], 1):
            nodes = np.flatnonzero(paths.depth == depth)
            keys = [labels[key][paths.codes[key, nodes]].tolist() for key in range(width)]
            named = zip(*keys, strict=True) if width > 1 else keys[0]
            self._nodes.update(zip(named, nodes.tolist(), strict=True))

        self._readers: list[tuple[str, Callable[[Any], str | None]]] = []
        # Labels that name a leaf as they stand need no reading.
        self._as_given: Callable[[Any], int | None] = self._nodes.get
        for name, column, texts in zip(tree.key_columns, paths.labels, labels, strict=True):
            unchanged = readers.unchanged_keys(name, column)
            self._readers.append((name, readers.key(name, set(texts[unchanged].tolist()))))
            if not unchanged.all():
                self._as_given = {}.get
        # How many levels a path names, by the place of its first missing label.
        self._named = (np.searchsorted(tree.widths, range(len(labels)), "right") - 1).tolist()

    def find(self, row: Row) -> tuple[int, int, int]:
        """The row's deepest known node, that node's depth, and how many levels the row names."""
        node = self._as_given(self._values_of(row))
        if node is not None:
            return node, self.levels, self.levels
        path = tuple([read(row[name]) for name, read in self._readers])
        named = self._named[path.index(None)] if None in path else self.levels
        for depth in range(named, 0, -1):
            width = self._widths[depth]
            node = self._nodes.get(path[:width] if width > 1 else path[0])
            if node is not None:
                return node, depth, named
        return ROOT, 0, named

    def find_many(self, rows: Sequence[Row]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's deepest known node, and how many levels it names."""
        nodes = list(map(self._as_given, map(self._values_of, rows)))
        named = [self.levels] * len(rows)
        for place in [place for place, node in enumerate(nodes) if node is None]:
            nodes[place], _, named[place] = self.find(rows[place])
        return np.array(nodes), np.array(named)
