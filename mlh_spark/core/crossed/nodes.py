"""The nodes of some trees in one numbering, and `core.filter` run on their covariances."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlh_spark.core.crossed.columns import Smoother, cross, times
from mlh_spark.core.filter import (
    Evidence,
    Filtered,
    Posterior,
    Smoothed,
    filter_level,
    score_level,
    smooth_level,
)
from mlh_spark.core.sweep import Point


class NodeLevel(NamedTuple):
    number: int  # among the levels of all the model's trees, from 1
    span: slice  # its nodes


@dataclass(frozen=True)
class NodeTrees:
    """Node 0 is the root of them all. Then come the levels, tree by tree, from the top down."""

    parent: np.ndarray  # (n,) int32
    trees: list[list[NodeLevel]]

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def levels(self) -> list[NodeLevel]:
        return [level for tree in self.trees for level in tree]

    def descend(self, steps: np.ndarray) -> np.ndarray:
        """Turn each node's step from its parent into its effect, in place."""
        for tree in self.trees:
            for _, span in tree[1:]:
                steps[span] += steps.take(self.parent[span], axis=0)
        return steps

    def subtree_sums(self, values: np.ndarray) -> np.ndarray:
        """The sum of (n, q, c) values at and below each node. It overwrites them."""
        terms = values.shape[1]
        zeros = np.zeros((len(self), terms, terms))
        spans = [level.span for level in self.levels]
        return Smoother(self.parent, spans, zeros + np.eye(terms), zeros, zeros)(values)[1]

    def own_parts(self, sums: np.ndarray) -> np.ndarray:
        """Undo `subtree_sums`, in place, for sums that are 0 at most nodes."""
        used = np.flatnonzero(sums.any(axis=(1, 2)))
        np.subtract.at(sums, self.parent[used], sums[used])
        return sums

    def level_sums(self, stack: np.ndarray, point: Point) -> np.ndarray:
        """(levels, q, q) a (q, q, n) stack added up by level, for all the model's levels."""
        sums = np.zeros((len(point.gammas), *stack.shape[:2]))
        for number, span in self.levels:
            sums[number] = stack[..., span].sum(axis=-1)
        return sums

    def level_squares(self, columns: np.ndarray, point: Point) -> np.ndarray:
        """(levels, q, q, c) likewise Σ x x' of each column."""
        _, terms, count = columns.shape
        sums = np.zeros((len(point.gammas), terms, terms, count))
        for number, span in self.levels:
            sums[number] = np.einsum("nic,njc->ijc", columns[span], columns[span])
        return sums

    def score_squares(self, residual: np.ndarray, point: Point) -> np.ndarray:
        """(d, c, c) `SweepTotals.squares` of these nodes' residuals."""
        terms, count = residual.shape[1], point.columns
        squares = np.zeros((point.parameters_above(len(point.bases)), count, count))
        for number, span in self.levels:
            flat = residual[span, :, :count].reshape(-1, 1, terms * count)
            products = cross(flat, flat).reshape(terms, count, terms, count)
            own = parameters_of(point, number)
            squares[own] = np.einsum("aij,ikjl->akl", point.bases[number], products)
        return squares


def parameters_of(point: Point, number: int) -> slice:
    """A level's places in θ."""
    return slice(point.parameters_above(number), point.parameters_above(number + 1))


def traces(point: Point, sums: np.ndarray) -> np.ndarray:
    """(d, ...) each variance parameter's part of some (levels, q, q, ...) sums."""
    parts = zip(point.bases, sums, strict=True)
    return np.concatenate([np.einsum("aij,ij...->a...", basis, own) for basis, own in parts])


class NodeFilter:
    """Each tree's posterior if its nodes had these precisions of their own, and nothing else."""

    def __init__(
        self, nodes: NodeTrees, precision: np.ndarray, point: Point, scoring: bool = False
    ) -> None:
        """`precision` is (n, q, q). Only a filter for `scoring` has an `information`."""
        self.nodes, self.precision, self.point = nodes, precision, point
        self._bases = [basis if scoring else basis[:0] for basis in point.bases]
        self._filtered: dict[int, Filtered] = {}
        own, terms = np.moveaxis(precision, 0, -1), precision.shape[1]
        for tree in nodes.trees:
            for (number, span), below in zip(tree[::-1], [None, *tree[:0:-1]], strict=True):
                count = span.stop - span.start
                nothing = np.empty((terms, 0, count)), np.empty((0, terms, terms, count))
                evidence = Evidence(own[..., span], *nothing)
                if below is not None:
                    parents = nodes.parent[below.span] - span.start
                    sent = self._filtered[below.number].message.summed(parents, count)
                    evidence = sent._replace(precision=sent.precision + evidence.precision)
                gamma, basis = point.gammas[number], self._bases[number]
                self._filtered[number] = filter_level(evidence, gamma, basis)
        self.log_determinant = sum(level.log_determinant for level in self._filtered.values())

    @cached_property
    def smoother(self) -> Smoother:
        shrinkage, precision, gamma = np.zeros((3, *self.precision.shape))
        for number, span in self.nodes.levels:
            filtered, gamma[span] = self._filtered[number], self.point.gammas[number]
            shrinkage[span] = np.moveaxis(filtered.shrinkage, -1, 0)
            precision[span] = np.moveaxis(filtered.message.precision, -1, 0)
        spans = [level.span for level in self.nodes.levels]
        return Smoother(self.nodes.parent, spans, shrinkage, precision, gamma)

    def weighted(self, columns: np.ndarray) -> np.ndarray:
        """H x, with each node's own H."""
        return times(self.precision, columns)

    @property
    def covariance(self) -> np.ndarray:
        """(q, q, n)"""
        return self._stacked(level.posterior.covariance for level in self._smoothed)

    @property
    def leverage(self) -> np.ndarray:
        """(q, q, n) the variance of each node's residual."""
        return self._stacked(level.leverage for level in self._smoothed)

    @property
    def information(self) -> np.ndarray:
        """`SweepTotals.information`. It leaves out the pairs of parameters of two trees."""
        count = self.point.parameters_above(len(self.point.bases))
        information = np.zeros((count, count))
        for (number, _), smoothed in zip(self.nodes.levels, self._smoothed, strict=True):
            own = parameters_of(self.point, number)
            block = score_level(self._filtered[number], smoothed, self._bases[number]).information
            information[own, own.start : own.start + block.shape[1]] = block
        return information

    @cached_property
    def _smoothed(self) -> list[Smoothed]:
        terms, levels = self.precision.shape[1], []
        for tree in self.nodes.trees:
            above, first = Posterior(np.empty((terms, 0, 1)), np.zeros((terms, terms, 1))), 0
            for number, span in tree:
                above = above.take(self.nodes.parent[span] - first)
                smoothed = smooth_level(self._filtered[number], self.point.gammas[number], above)
                above, first = smoothed.posterior, span.start
                levels.append(smoothed)
        return levels

    def _stacked(self, levels: Iterator[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros((*self.precision.shape[1:], 1)), *levels], axis=-1)


class NodePosteriors(NamedTuple):
    """What the node table holds, in the filter's units."""

    mean: np.ndarray  # (n, q, 1 + p)
    residual: np.ndarray  # (n, q, 1 + p)
    covariance: np.ndarray  # (q, q, n)
    leverage: np.ndarray  # (q, q, n)
    own_covariance: np.ndarray  # (q, q, n) see `model.nodes.JOINT`
    draws: np.ndarray  # (n, q, D)

    def smoothed(self, span: slice) -> Smoothed:
        """Some of the nodes, as the filter of one tree gives them."""
        mean, residual = (np.moveaxis(part[span], 0, -1) for part in (self.mean, self.residual))
        posterior = Posterior(mean, self.covariance[..., span])
        return Smoothed(posterior, residual, self.leverage[..., span], np.empty(0))
