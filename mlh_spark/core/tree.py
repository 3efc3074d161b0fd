"""The hierarchy and its cells as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlh_spark.core.coded_matrix import CodedMatrix

LONG_GROUPS = 6  # cells to a group, from which runs are quicker to work on than an index


class Panel(NamedTuple):
    """Groups with about the same number of cells, side by side, so that sums need no index."""

    groups: np.ndarray  # (n,)
    cells: np.ndarray  # (c, n) one past the last cell where a group has fewer than c
    size: np.ndarray  # (c, n) 0 in those gaps
    total: np.ndarray  # (n,)


@dataclass(frozen=True)
class Groups:
    """The cells that sit on one level's nodes, sorted into groups that each get one site.

    A group's cells share a node and a direction z, so they see the node's effect only through the
    one number z'φ. With plain random intercepts a group is all of a node's cells.
    """

    node: np.ndarray  # (groups,) ascending
    direction: np.ndarray | None  # (q, groups); None stands for z = 1
    start: np.ndarray  # (groups + 1,) where each group's cells begin
    pattern: np.ndarray  # (cells,) a row of `fixed` and `offset`
    size: np.ndarray  # (cells,) binomial trials; otherwise the weighted number of rows
    total: np.ndarray  # (cells,) the sum of the responses
    fixed: np.ndarray | CodedMatrix  # (patterns, p)
    offset: np.ndarray  # (patterns,)

    def __len__(self) -> int:
        return len(self.node)

    @cached_property
    def group(self) -> np.ndarray:
        """(cells,) each cell's group."""
        return np.repeat(np.arange(len(self)), np.diff(self.start))

    @cached_property
    def summed_total(self) -> np.ndarray:
        """(groups,)"""
        return self.sum(self.total)

    @cached_property
    def pooled(self) -> "Groups":
        """The same groups, with each run of cells that differ only in their response made one."""
        new = np.diff(self.pattern, prepend=-1) != 0
        new[self.start[:-1]] = True
        first = np.flatnonzero(new)
        size, total = (np.add.reduceat(part, first) for part in (self.size, self.total))
        start = np.searchsorted(first, self.start).astype(self.start.dtype)
        return replace(self, start=start, pattern=self.pattern[first], size=size, total=total)

    @cached_property
    def count_frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct counts and the size of each, where a cell's rows all have one count."""
        counts, place = np.unique(np.rint(self.total / self.size), return_inverse=True)
        return counts, np.bincount(place, self.size)

    def restated(self, size: np.ndarray, total: np.ndarray, offset: np.ndarray) -> "Groups":
        """The same cells with other amounts. They share the index that is slow to make."""
        groups = replace(self, size=size, total=total, offset=offset)
        vars(groups)["group"] = self.group
        return groups

    @property
    def kernel_arrays(self) -> tuple[np.ndarray, ...]:
        """As `_arrays.h` reads them. A `CodedMatrix` goes without its basis."""
        if isinstance(self.fixed, CodedMatrix):
            dense, codes = self.fixed.dense, self.fixed.codes
        else:
            dense, codes = self.fixed, np.empty((0, 0), np.int32)
        places = (np.ascontiguousarray(part, np.int32) for part in (self.start, self.pattern))
        shape = np.array([*dense.shape, len(codes)], np.int64)
        return *places, shape, np.ascontiguousarray(dense.T, float), np.ascontiguousarray(codes)

    def panels(self, chosen: np.ndarray) -> Iterator[Panel]:
        """The chosen groups, in classes whose numbers of cells differ by at most a third."""
        counts = self.start[chosen + 1] - self.start[chosen]
        classes = np.ceil(2.5 * np.log2(counts)).astype(np.intp)
        for kind in np.flatnonzero(np.bincount(classes)):
            groups, count = chosen[classes == kind], counts[classes == kind]
            rank = np.arange(count.max())[:, None]
            cells = np.where(rank < count, self.start[groups] + rank, len(self.size))
            size = self.size.take(cells, mode="clip") * (rank < count)
            yield Panel(groups, cells, size, self.summed_total[groups])

    def reach(self) -> np.ndarray:
        """(p,) the largest |x| of each column."""
        if isinstance(self.fixed, CodedMatrix):
            return self.fixed.reach()
        return np.abs(self.fixed).max(axis=0, initial=0)

    def predictor(self, beta: np.ndarray) -> np.ndarray:
        """(cells,) x'β + offset."""
        return (self.fixed @ beta + self.offset).take(self.pattern)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Add per-cell values within each group."""
        if self._long:
            return np.add.reduceat(values, self.start[:-1], dtype=float)
        return np.bincount(self.group, values, len(self))

    def per_cell(self, values: np.ndarray) -> np.ndarray:
        """Repeat each group's value for its cells."""
        return np.repeat(values, np.diff(self.start)) if self._long else values.take(self.group)

    @cached_property
    def _long(self) -> bool:
        return len(self.size) > LONG_GROUPS * len(self) and bool(np.diff(self.start).all())


@dataclass(frozen=True)
class Level:
    depth: int  # 0 is the root, whose effect is 0
    parent: np.ndarray  # (nodes,) each node's place in the level above
    groups: Groups

    def __len__(self) -> int:
        return len(self.parent)


@dataclass(frozen=True)
class Tree:
    """Consecutive levels of part of the hierarchy, top first.

    Whole top-level subtrees run from the root to the leaves. Any other run of levels exchanges
    messages with the levels above and below it.
    """

    levels: list[Level]
    parents: int = 1  # how many nodes the first level's `parent` refers to
