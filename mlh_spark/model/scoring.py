"""Scoring: from a design and each row's deepest known nodes to a rate with its interval."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_numpy
from mlh_spark.cells.paths import PathIndex, Paths
from mlh_spark.core.coded_matrix import CodedMatrix
from mlh_spark.encoding.observations import Design
from mlh_spark.formula.hierarchy import TreeSpec
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.nodes import read_stack, tree_nodes
from mlh_spark.model.sensitivities import Sensitivities

Z_95 = 1.959963984540054
SCORES = pa.schema(
    [(name, pa.float64()) for name in ("prediction", "lower", "upper")] + [("depth", pa.int32())]
)
BLOCK_VALUES = 2**18  # gathered from the nodes at one time, so that they stay in cache


def known_columns(fitted: Fitted) -> tuple[str, ...]:
    """The columns of the node table that scoring reads, apart from the keys."""
    if fitted.encoding.crossed:
        return "depth", "mean", "own_covariance", "sensitivity", "draws"
    return "depth", "mean", "covariance", "sensitivity"


class Known(NamedTuple):
    """Posteriors of one tree's nodes. The last is the root, with depth 0 and zeros throughout."""

    depth: np.ndarray  # (n,) in this tree
    mean: np.ndarray  # (q, n)
    covariance: np.ndarray  # (q, q, n) the part that no other tree shares
    sensitivities: Sensitivities
    draws: np.ndarray  # (n, q, D) float32; D is 0 with one tree

    @staticmethod
    def of(table: pa.Table, depth: np.ndarray, fitted: Fitted) -> "Known":
        """From a tree's rows of the node table."""
        p, q = len(fitted.fixed_basis), len(fitted.random_basis)
        _, mean, covariance, sensitivity, *shared = table.select(known_columns(fitted)).columns
        stacks = read_stack(mean, q), read_stack(covariance, q, q)
        draws = np.zeros((len(table) + 1, q, fitted.draws), np.float32)
        for column in shared:
            draws[:-1] = to_numpy(column.combine_chunks().flatten()).reshape(draws[:-1].shape)
        parts = depth.astype(np.int32), *stacks
        with_root = (np.insert(part, len(table), 0, axis=-1) for part in parts)
        return Known._make([*with_root, Sensitivities.of(sensitivity, q, p), draws])


class Matches(NamedTuple):
    """Each row's deepest known node in one tree."""

    known: Known
    node: np.ndarray  # (rows,) a place in `known`; −1 is the root


class NodeFinder:
    """A whole node table in memory."""

    def __init__(self, table: pa.Table, fitted: Fitted) -> None:
        self.trees: list[tuple[PathIndex, Known]] = []
        for tree in fitted.encoding.hierarchy.trees:
            nodes, paths = tree_nodes(table, tree)
            self.trees.append((PathIndex(paths, tree.widths), Known.of(nodes, paths.depth, fitted)))

    def __call__(self, design: Design) -> list[Matches]:
        parts = zip(self.trees, map(Paths.of, design.keys, design.depth), strict=True)
        return [Matches(known, index.find(paths)) for (index, known), paths in parts]


Find = Callable[[Design], Sequence[Matches]]


def cumulative_gammas(fitted: Fitted, tree: TreeSpec) -> np.ndarray:
    """(q, q, 1 + levels) the prior covariance of a tree's effect at each depth."""
    return np.cumsum([0 * fitted.gammas[0], *fitted.gammas[tree.span]], axis=0).transpose(1, 2, 0)


def solver_columns(fitted: Fitted, design: Design) -> np.ndarray | CodedMatrix:
    """(u, p) the fixed columns that `Fitted.beta` multiplies."""
    if design.packed:
        return fitted.encoding.packing.times(design.fixed, fitted.fixed_basis)
    return design.fixed @ fitted.fixed_basis


@dataclass(frozen=True)
class Forecast:
    """The normal posterior of some rows' linear predictors."""

    fitted: Fitted
    centre: np.ndarray
    effect_variance: np.ndarray  # from the node effects, given β
    variance: np.ndarray  # with the error of β as well
    depth: np.ndarray  # how many of the row's levels the model knew, over all trees

    @staticmethod
    def of(fitted: Fitted, design: Design, matches: Sequence[Matches]) -> "Forecast":
        pattern, keeps = design.pattern, fitted.encoding.spec.coarse == "keep"
        fixed = solver_columns(fitted, design)
        random = (design.random @ fitted.random_basis).T.take(pattern, axis=1)
        centre = (fixed @ fitted.beta + design.offset).take(pattern)
        effect_variance, depth = np.zeros(len(pattern)), np.zeros(len(pattern), np.int32)
        trees = zip(fitted.encoding.hierarchy.trees, design.depth, matches, strict=True)
        for tree, named, (known, node) in trees:
            # A path that stops early names an inner node, unless the fit gave such rows no place.
            above, found = cumulative_gammas(fitted, tree), known.depth.take(node)
            unseen = above[..., named if keeps else [-1]] - above[..., found]
            covariance = known.covariance.take(node, axis=-1) + unseen
            effect_variance += np.maximum(np.einsum("in,ijn,jn->n", random, covariance, random), 0)
            centre += (random * known.mean.take(node, axis=-1)).sum(axis=0)
            depth += found

        from_beta = np.empty(len(pattern))
        rows = max(1, BLOCK_VALUES // max(len(random) * (fixed.shape[1] + fitted.draws), 1))
        for start in range(0, len(pattern), rows):
            part = slice(start, start + rows)
            if isinstance(fixed, CodedMatrix):
                gradient = fixed[pattern[part]].T
            else:
                gradient = fixed.T.take(pattern[part], axis=1)
            draws = np.zeros((gradient.shape[1], fitted.draws))
            for known, node in matches:
                # The data pin down x'β + z'φ better than either part: φ moves against β's error.
                sensitivity = known.sensitivities.take(node[part])
                gradient -= np.einsum("in,ijn->jn", random[:, part], sensitivity)
                if fitted.draws:
                    draws += np.einsum("in,nid->nd", random[:, part], known.draws[node[part]])
            effect_variance[part] += np.einsum("nd,nd->n", draws, draws)
            from_beta[part] = np.maximum(
                (fitted.beta_covariance @ gradient * gradient).sum(axis=0), 0
            )
        return Forecast(fitted, centre, effect_variance, effect_variance + from_beta, depth)

    def prediction(self) -> np.ndarray:
        family = self.fitted.family
        if self.fitted.averaged:
            return family.clip(family.average_mean(self.centre, self.effect_variance))
        return family.clip(family.mean(self.centre))

    def quantile(self, deviate: float | np.ndarray) -> np.ndarray:
        """The rate this many standard deviations above the centre."""
        family = self.fitted.family
        return family.clip(family.mean(self.centre + deviate * np.sqrt(self.variance)))
