"""Paths in the hierarchy, as integer codes into sorted labels. A node is its whole path."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.arrays.label_hashes import hash_labels
from mlh_spark.core.hashing import mix

ABSENT = -1


@dataclass(frozen=True)
class Paths:
    labels: list[pa.Array]  # for each key column, its distinct labels in ascending order
    codes: np.ndarray  # (columns, n) int32 places in `labels`; ABSENT past a path's end
    depth: np.ndarray  # (n,) how many levels each path names

    @staticmethod
    def of(keys: Sequence[pa.Array], depth: np.ndarray) -> "Paths":
        """From columns of text labels, plain or dictionary-encoded, null past a path's end."""
        labels, codes = [], np.empty((len(keys), len(depth)), np.int32)
        for row, key in zip(codes, keys, strict=True):
            encoded = key if pa.types.is_dictionary(key.type) else key.dictionary_encode()
            dictionary = encoded.dictionary.cast(pa.string())
            labels.append(_sorted_distinct(dictionary))
            row[:] = _translate(to_numpy(encoded.indices, ABSENT), dictionary, labels[-1])
        return Paths(labels, codes, depth.astype(np.int8))

    @staticmethod
    def concatenate(parts: Sequence["Paths"]) -> "Paths":
        columns = zip(*(part.labels for part in parts), strict=True)
        labels = [_sorted_distinct(pa.concat_arrays(column)) for column in columns]
        codes = np.concatenate([part.coded_by(labels) for part in parts], axis=1)
        return Paths(labels, codes, np.concatenate([part.depth for part in parts]))

    def __len__(self) -> int:
        return len(self.depth)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (self.codes, *self.labels))

    def take(self, index: np.ndarray | slice) -> "Paths":
        codes = self.codes[:, index] if isinstance(index, slice) else self.codes.take(index, axis=1)
        return Paths(self.labels, codes, self.depth[index])

    def cut(self, depth: int, width: int) -> "Paths":
        """The ancestors at a depth that `width` key columns name."""
        codes = self.codes.copy()
        codes[width:] = ABSENT
        return Paths(self.labels, codes, np.minimum(self.depth, depth))

    def compact(self) -> "Paths":
        """The same paths without the labels that none of them uses."""
        used = [np.flatnonzero(np.bincount(row + 1)[1:]) for row in self.codes]
        labels = [old.take(to_arrow(kept)) for old, kept in zip(self.labels, used, strict=True)]
        return Paths(labels, self.coded_by(labels), self.depth)

    def coded_by(self, labels: Sequence[pa.Array]) -> np.ndarray:
        """The codes of these paths in other lists of labels; ABSENT for one that is not there."""
        return np.array(list(map(_translate, self.codes, self.labels, labels)), np.int32)

    def columns(self) -> list[pa.DictionaryArray]:
        return [
            pa.DictionaryArray.from_arrays(to_arrow(row, row != ABSENT), labels, safe=False)
            for row, labels in zip(self.codes, self.labels, strict=True)
        ]

    def hashes(self, width: int) -> np.ndarray:
        """A hash of each path's first `width` labels, the same on every machine."""
        hashes = np.zeros(len(self), np.uint64)
        for row, labels in zip(self.codes[:width], self.labels, strict=False):
            hashes = mix(hashes ^ hash_labels(labels)[row])
        return hashes

    def differs(self, width: int) -> np.ndarray:
        """Whether each path's first `width` labels differ from those of the path before it."""
        differs = np.ones(len(self), bool)
        differs[1:] = (self.codes[:width, 1:] != self.codes[:width, :-1]).any(axis=0)
        return differs


def hash_paths(trees: Sequence[Paths]) -> np.ndarray:
    """One hash of each row's paths in all trees."""
    hashes = trees[0].hashes(len(trees[0].labels))
    for paths in trees[1:]:
        hashes = mix(hashes) ^ paths.hashes(len(paths.labels))
    return hashes


class PathIndex:
    """Finds the deepest of some distinct nodes that lies on a path.

    Prefixes are numbered one key column at a time, so the cost follows the paths that occur.
    """

    def __init__(self, nodes: Paths, widths: Sequence[int]) -> None:
        """`widths[j]` key columns name a node of depth j."""
        self.labels = nodes.labels
        self.prefixes: list[pa.Array] = []
        self.node_of_prefix: dict[int, np.ndarray] = {}
        prefix = np.zeros(len(nodes), np.int64)
        for column, (row, labels) in enumerate(zip(nodes.codes, nodes.labels, strict=True)):
            longer = to_arrow(extend_prefix(prefix, row, labels), row != ABSENT).dictionary_encode()
            self.prefixes.append(longer.dictionary)
            prefix = to_numpy(longer.indices, ABSENT)
            if column + 1 in widths:
                chosen = np.flatnonzero(nodes.depth == widths.index(column + 1))
                self.node_of_prefix[column] = np.full(len(longer.dictionary) + 1, ABSENT)
                self.node_of_prefix[column][prefix[chosen]] = chosen

    def find(self, paths: Paths) -> np.ndarray:
        """Each path's deepest node, as a place among the nodes; ABSENT if it has none."""
        found, prefix = np.full(len(paths), ABSENT), np.zeros(len(paths), np.int64)
        for column, row in enumerate(paths.coded_by(self.labels)):
            longer = to_arrow(extend_prefix(prefix, row, self.labels[column]))
            prefix = to_numpy(pc.index_in(longer, self.prefixes[column]), ABSENT)
            if column in self.node_of_prefix:
                node = self.node_of_prefix[column][prefix]
                found = np.where(node == ABSENT, found, node)
        return found


def extend_prefix(prefix: np.ndarray, codes: np.ndarray, labels: pa.Array) -> np.ndarray:
    """A number for each (prefix, label) that no pair with an ABSENT member shares."""
    return prefix.astype(np.int64) * (len(labels) + 1) + (codes + 1)


def _sorted_distinct(labels: pa.Array) -> pa.Array:
    return labels.unique().drop_null().sort()


def _translate(codes: np.ndarray, old: pa.Array, new: pa.Array) -> np.ndarray:
    return np.append(to_numpy(pc.index_in(old, new), ABSENT), np.int32(ABSENT))[codes]
