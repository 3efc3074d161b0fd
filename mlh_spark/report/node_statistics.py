"""What the report shows of each tree's nodes, gathered in two passes and in bounded space.

A node's rate is that of an average row placed in it: g(c + φ), where φ is its effect at the average
covariates, and c makes the deepest level's rates add up to its observed total. An inner node's raw
rate is of all the rows below it, so its smoothed rate is the average of those rows' nodes' rates.
"""

import operator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.arrow import conform, plain_schema
from mlh_spark.arrays.buffers import to_numpy
from mlh_spark.arrays.histogram import Histogram
from mlh_spark.encoding.frame import Frame
from mlh_spark.formula.hierarchy import LevelSpec, TreeSpec
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.nodes import read_stack, tree_nodes

SAMPLE = 4000  # nodes of a level that are drawn
EXTREMES = 5  # nodes that are listed at each end
MAX_LEVELS = MAX_SLOPES = 4  # of a tree, whose extremes are listed
BINS = 2**12


class NodeQuantity(NamedTuple):
    """One number for each node of a level: its rate, or its slope for a term."""

    depth: int  # in its tree
    term: str | None  # None for the rate
    direction: np.ndarray  # (q,) the number is direction'φ, in the solver's coordinates


class Picks(NamedTuple):
    """Some nodes of a view."""

    keys: pa.Table
    hash: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    size: np.ndarray
    total: np.ndarray
    score: np.ndarray  # its departure from its parent, over the sd of that estimate; NaN if none

    def take(self, index: np.ndarray) -> "Picks":
        return Picks(self.keys.take(index), *(values[index] for values in self[1:]))

    def join(self, other: "Picks") -> "Picks":
        numbers = map(np.concatenate, zip(self[1:], other[1:], strict=True))
        return Picks(pa.concat_tables([self.keys, other.keys]), *numbers)

    def extremes(self) -> "Picks":
        """The highest few and then the lowest few, in descending order."""
        order = np.lexsort([self.hash, -self.mean])
        return self.take(np.r_[order[:EXTREMES], order[EXTREMES:][-EXTREMES:]])

    def sample(self) -> "Picks":
        return self.take(np.argsort(self.hash)[:SAMPLE])


@dataclass(frozen=True)
class NodeStatistics:
    """Of one tree."""

    extremes: list[Picks]  # for each view
    samples: list[Picks]  # likewise
    sample: Picks  # of the deepest level
    spread: Histogram  # of that level's φ: size, size × φ, size × variance, and total

    def merge(self, other: "NodeStatistics") -> "NodeStatistics":
        return NodeStatistics(
            [a.join(b).extremes() for a, b in zip(self.extremes, other.extremes, strict=True)],
            [a.join(b).sample() for a, b in zip(self.samples, other.samples, strict=True)],
            self.sample.join(other.sample).sample(),
            self.spread.merge(other.spread),
        )


class Rates:
    """Turns a node's effect into the rate of an average row."""

    def __init__(self, fitted: Fitted, spread: Histogram) -> None:
        from scipy.optimize import brentq

        self.fitted, self.centre = fitted, 0.0
        size, means, variances, totals = spread.sums[:, spread.sums[0] > 0]
        mean, variance = means / size, variances / size
        self.overall = float(totals.sum() / size.sum())
        if fitted.family.link_name == "identity":
            self.centre = self.overall - means.sum() / size.sum()
            return

        def excess(centre: float) -> float:
            return size @ self._average(centre + mean, variance) - totals.sum()

        reach = 100 + np.abs(mean).max() + variance.max()
        if excess(-reach) < 0 < excess(reach):
            self.centre = brentq(excess, -reach, reach)
        else:  # the level's rows hold only one outcome
            self.centre = float(fitted.family.link(np.array(fitted.mean_response)))

    def smoothed(self, nodes: Picks) -> np.ndarray:
        return self._average(self.centre + nodes.mean, nodes.variance)

    def at(self, effect: np.ndarray) -> np.ndarray:
        return self.fitted.family.mean(self.centre + effect)

    def _average(self, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
        family = self.fitted.family
        return (
            family.average_mean(centre, variance) if self.fitted.averaged else family.mean(centre)
        )


def has_rates(fitted: Fitted, tree: TreeSpec) -> bool:
    """With a random intercept, the solver's first coordinate is φ at the average covariates."""
    return any("Intercept" in _terms(fitted, level) for level in tree.levels)


def views(fitted: Fitted, tree: TreeSpec) -> list[NodeQuantity]:
    """The deepest levels' rates, and each slope at the deepest level where it varies."""
    depths = range(1, len(tree.levels) + 1)[-MAX_LEVELS:] if has_rates(fitted, tree) else ()
    deepest = {
        term: depth for depth, level in enumerate(tree.levels, 1) for term in _terms(fitted, level)
    }
    slopes = [
        NodeQuantity(depth, term, fitted.random_basis[fitted.encoding.random_names.index(term)])
        for term, depth in deepest.items()
        if term != "Intercept"
    ]
    return [_rate(fitted, depth) for depth in depths] + slopes[:MAX_SLOPES]


def node_statistics(fitted: Fitted, nodes: Frame) -> list[NodeStatistics]:
    """For each tree."""
    found = nodes.fold(
        lambda table: [
            _statistics(_TreeTable(fitted, tree, table)) for tree in fitted.encoding.hierarchy.trees
        ],
        lambda first, second: list(map(NodeStatistics.merge, first, second)),
    )
    assert found is not None
    return found


def subtree_rates(
    nodes: Frame, tree: TreeSpec, rates: Rates, listed: dict[int, Picks]
) -> dict[int, np.ndarray]:
    """For some inner nodes of each depth, the smoothed rate of all the rows below each.

    The rows that stop on a level above the deepest get the average rate of that level's nodes.
    """
    if not listed:
        return {}
    sums = nodes.fold(partial(_subtree_sums, tree, rates, listed), operator.add)
    assert sums is not None
    found = {}
    for (depth, picks), (size, expected) in zip(listed.items(), sums, strict=True):
        stopping = size - np.pad(size[1:], ((0, 1), (0, 0)))
        totals = (stopping * expected / np.where(size > 0, size, 1)).sum(axis=0)
        found[depth] = totals[: len(picks.size)] / picks.size
    return found


class _TreeTable:
    """One tree's rows of a part of the node table."""

    def __init__(self, fitted: Fitted, tree: TreeSpec, table: pa.Table) -> None:
        self.fitted, self.tree, terms = fitted, tree, len(fitted.random_basis)
        table, paths = tree_nodes(table, tree)
        keys = table.select([f"key_{place}" for place in tree.key_places])
        self.keys = conform(keys, plain_schema(keys.schema))
        self.depth, self.hashes = paths.depth, paths.hashes(len(tree.key_places))
        self.means = [read_stack(table[name], terms) for name in ("mean", "step_mean")]
        self.covariances = [
            read_stack(table[name], terms, terms) for name in ("covariance", "step_covariance")
        ]
        self.amounts = [to_numpy(table[name].combine_chunks()) for name in ("size", "total")]

    def picks(self, view: NodeQuantity) -> Picks:
        direction = view.direction
        mean, step = (direction @ stack for stack in self.means)
        variance, step_variance = (
            np.maximum(np.einsum("i,ijn,j->n", direction, stack, direction), 0)
            for stack in self.covariances
        )
        prior = direction @ self.fitted.gammas[self.tree.first_level + view.depth - 1] @ direction
        learnt = prior - step_variance  # the variance of the estimate itself
        score = step / np.sqrt(np.where((learnt > 1e-9 * prior) & (prior > 0), learnt, np.nan))
        size, total = self.amounts
        every = Picks(self.keys, self.hashes, mean, variance, size, total, score)
        return every.take(np.flatnonzero(self.depth == view.depth))


def _terms(fitted: Fitted, level: LevelSpec) -> list[str]:
    return [fitted.encoding.random_names[term] for block in level.blocks for term in block]


def _rate(fitted: Fitted, depth: int) -> NodeQuantity:
    return NodeQuantity(depth, None, np.eye(len(fitted.random_basis))[0])


def _statistics(table: _TreeTable) -> NodeStatistics:
    leaves = table.picks(_rate(table.fitted, len(table.tree.levels)))
    sums = [leaves.size, leaves.size * leaves.mean, leaves.size * leaves.variance, leaves.total]
    picks = [table.picks(view) for view in views(table.fitted, table.tree)]
    return NodeStatistics(
        [each.extremes() for each in picks],
        [each.sample() for each in picks],
        leaves.sample(),
        Histogram.of(leaves.mean, np.array(sums), BINS),
    )


def _subtree_sums(
    tree: TreeSpec, rates: Rates, listed: dict[int, Picks], table: pa.Table
) -> np.ndarray:
    """(listed depths, 2, depths, listed nodes) the size, and size × rate, at or below each."""
    part = _TreeTable(rates.fitted, tree, table)
    sums = np.zeros((len(listed), 2, len(tree.levels), 2 * EXTREMES))
    for below in range(min(listed), len(tree.levels) + 1):
        nodes = part.picks(_rate(rates.fitted, below))
        amounts = np.array([nodes.size, nodes.size * rates.smoothed(nodes)])
        for own, (depth, picks) in zip(sums, listed.items(), strict=True):
            if depth <= below:
                own[:, below - 1, : len(picks.size)] = amounts @ _within(
                    nodes.keys, picks.keys, tree.widths[depth]
                )
    return sums


def _within(keys: pa.Table, ancestors: pa.Table, width: int) -> np.ndarray:
    """(nodes, ancestors) whether each node's first `width` keys are those of each ancestor."""
    within = np.ones((len(keys), len(ancestors)), bool)
    for column, wanted in zip(keys.columns[:width], ancestors.columns, strict=False):
        labels = wanted.combine_chunks()
        mine, theirs = (
            to_numpy(pc.index_in(each.combine_chunks(), value_set=labels), -1)
            for each in (column, wanted)
        )
        within &= mine[:, None] == theirs
    return within
