"""What the report shows of the nodes, gathered in one pass and in bounded space.

A node's smoothed rate is that of an average row placed in it: g(c + φ), where φ is its effect at
the average covariates, and c makes the deepest level's rates add up to its observed total.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.arrow import conform, plain_schema
from mlh_spark.arrays.buffers import to_numpy
from mlh_spark.arrays.histogram import Histogram
from mlh_spark.encoding.frame import Frame
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.nodes import key_names, node_paths, read_stack

SAMPLE = 4000  # nodes of the deepest level that are drawn
EXTREMES = 5  # nodes that are listed at each end
MAX_LEVELS = MAX_SLOPES = 4  # whose extremes are listed
BINS = 2**12


class NodeQuantity(NamedTuple):
    """One number for each node of a level: its rate, or its slope for a term."""

    depth: int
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
    extremes: list[Picks]  # for each view
    sample: Picks  # of the deepest level
    spread: Histogram  # of that level's φ: size, size × φ, size × variance, and total

    def merge(self, other: "NodeStatistics") -> "NodeStatistics":
        extremes = [
            a.join(b).extremes() for a, b in zip(self.extremes, other.extremes, strict=True)
        ]
        sample = self.sample.join(other.sample).sample()
        return NodeStatistics(extremes, sample, self.spread.merge(other.spread))


class Rates:
    """Turns a node's effect into the rate of an average row."""

    def __init__(self, fitted: Fitted, spread: Histogram) -> None:
        from scipy.optimize import brentq

        self.fitted, self.centre = fitted, 0.0
        size, means, variances, totals = spread.sums[:, spread.sums[0] > 0]
        mean, variance = means / size, variances / size
        self.overall = float(totals.sum() / size.sum())
        if fitted.family.name == "gaussian":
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


def has_rates(fitted: Fitted) -> bool:
    """With a random intercept, the solver's first coordinate is φ at the average covariates."""
    return fitted.encoding.random_names[0] == "Intercept"


def views(fitted: Fitted) -> list[NodeQuantity]:
    """The deepest levels' rates, and each slope at the deepest level where it varies."""
    levels, names = fitted.encoding.levels, fitted.encoding.random_names
    depths = range(1, len(levels) + 1)[-MAX_LEVELS:] if has_rates(fitted) else ()
    rates = [NodeQuantity(depth, None, np.eye(len(names))[0]) for depth in depths]
    deepest = {
        term: depth
        for depth, level in enumerate(levels, 1)
        for block in level.blocks
        for term in block
    }
    slopes = [
        NodeQuantity(depth, names[term], fitted.random_basis[term])
        for term, depth in deepest.items()
        if names[term] != "Intercept"
    ]
    return rates + slopes[:MAX_SLOPES]


def node_statistics(fitted: Fitted, nodes: Frame) -> NodeStatistics:
    found = nodes.fold(partial(_table_statistics, fitted), NodeStatistics.merge)
    assert found is not None
    return found


def _table_statistics(fitted: Fitted, table: pa.Table) -> NodeStatistics:
    terms, width = len(fitted.random_basis), len(fitted.encoding.key_columns)
    paths = node_paths(table)
    keys = table.select(key_names(width))
    keys = conform(keys, plain_schema(keys.schema))
    hashes, mean = paths.hashes(width), read_stack(table["mean"], terms)
    covariance = read_stack(table["covariance"], terms, terms)
    size, total = (to_numpy(table[name].combine_chunks()) for name in ("size", "total"))

    def picks(view: NodeQuantity) -> Picks:
        variance = np.einsum("i,ijn,j->n", view.direction, covariance, view.direction)
        every = Picks(keys, hashes, view.direction @ mean, np.maximum(variance, 0), size, total)
        return every.take(np.flatnonzero(paths.depth == view.depth))

    leaves = picks(NodeQuantity(len(fitted.nodes), None, np.eye(terms)[0]))
    sums = [leaves.size, leaves.size * leaves.mean, leaves.size * leaves.variance, leaves.total]
    spread = Histogram.of(leaves.mean, np.array(sums), BINS)
    return NodeStatistics(
        [picks(view).extremes() for view in views(fitted)], leaves.sample(), spread
    )
