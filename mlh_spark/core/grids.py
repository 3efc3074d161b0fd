"""An evenly spaced grid of values of φ for every node, placed by a Gaussian approximation.

A node's step resolves its density given its parent. Where a level's sd is far below the parent's
step that would take too many points, so such a *narrow* node shares its parent's grid, with
`PAD` more points at each end. A variance of 0 is always narrow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlh_spark.core.filter import Filtered, Smoothed
from mlh_spark.core.tree import Tree

REACH = 8.0  # posterior sd on each side, before the error check asks for more
STEP = 0.7  # in sd of a node given its parent, and at most this on the link's scale
NARROW = 0.5  # a level's sd, in steps of the parent's grid
PAD = 5
MOST_POINTS = 2048
BLOCK = 60_000  # values at a time, which bounds the memory and keeps the work in the cache


class GridSpec(NamedTuple):
    """What each node of a level asks of its grid."""

    centre: np.ndarray  # (n,)
    reach: np.ndarray  # (2, n) below and above the centre
    step: np.ndarray  # (n,)
    shrinkage: np.ndarray  # (n,) how far the node moves when its parent moves by 1


@dataclass(frozen=True)
class Grid:
    """The grids of a level's nodes. Values on them lie end to end in one flat array."""

    low: np.ndarray
    step: np.ndarray
    count: np.ndarray
    narrow: np.ndarray

    @cached_property
    def start(self) -> np.ndarray:
        return np.cumsum(self.count) - self.count

    def zeros(self) -> np.ndarray:
        return np.zeros(self.count.sum())

    def places(self, nodes: np.ndarray) -> np.ndarray:
        """(n, k) where the values of some nodes with equal counts lie in the flat array."""
        return self.start[nodes, None] + np.arange(self.count[nodes[0]])

    def points(self, nodes: np.ndarray) -> np.ndarray:
        return self.low[nodes, None] + self.step[nodes, None] * np.arange(self.count[nodes[0]])


def first_specs(
    filtered: list[Filtered], smoothed: list[Smoothed], sd: np.ndarray
) -> list[GridSpec]:
    """From the filter's results on whole subtrees. `sd` has an entry for each depth."""
    specs = []
    for depth, (upward, downward) in enumerate(zip(filtered, smoothed, strict=True)):
        shrinkage, (mean, covariance) = upward.shrinkage[0, 0], downward.posterior
        if depth:
            width = sd[depth] * np.sqrt(shrinkage)
        else:  # the root is one point, but narrow children take over its step
            precision = filtered[1].message.precision / filtered[1].shrinkage
            width = np.ones(1) / np.sqrt(precision.max(initial=1))
        interpolated = (sd[depth + 1 :] < NARROW * STEP).any()  # needs a finer step than sums do
        step = STEP * np.minimum(width, 0.5 if interpolated else 1)
        reach = REACH * np.sqrt(covariance[0, 0])
        specs.append(GridSpec(mean[0, 0], np.array([reach, reach]), step, shrinkage))
    return specs


def lay_out(tree: Tree, specs: list[GridSpec], sd: np.ndarray) -> list[Grid]:
    grids = [Grid(np.zeros(1), specs[0].step, np.ones(1, int), np.zeros(1, bool))]
    margin = np.zeros(1)  # how far the padding above has moved a node's range out
    for level, spec in zip(tree.levels[1:], specs[1:], strict=True):
        above, parent = grids[-1], level.parent
        narrow, padding = sd[level.depth] < NARROW * above.step[parent], PAD * above.step[parent]
        margin = np.where(narrow, margin[parent] + padding, margin[parent] * spec.shrinkage)
        length = spec.reach.sum(axis=0) + 2 * margin
        count = _rounded_up(length / np.where(narrow, 1, spec.step) + 1)
        grids.append(
            Grid(
                np.where(narrow, above.low[parent] - padding, spec.centre - spec.reach[0] - margin),
                np.where(narrow, above.step[parent], length / (count - 1)),
                np.where(narrow, above.count[parent] + 2 * PAD, count),
                narrow,
            )
        )
    return grids


def blocks(kind: np.ndarray, cost: np.ndarray) -> Iterator[np.ndarray]:
    """Runs of places that are of one kind, each with about `BLOCK` values to work on."""
    order = np.argsort(kind, kind="stable")
    starts = np.flatnonzero(np.diff(kind[order], prepend=-1))
    for run in np.split(order, starts)[1:]:
        width = max(BLOCK // cost[run[0]], 1)
        yield from (run[first : first + width] for first in range(0, len(run), width))


def _rounded_up(count: np.ndarray) -> np.ndarray:
    """Four sizes to an octave, so that many nodes share a shape."""
    size = 2 ** (np.ceil(4 * np.log2(np.clip(count, 16, MOST_POINTS))) / 4)
    return size.round().astype(int)
