"""Whole-tree draws: β and every node's effect as a linear function of standard normal numbers.

Sites make the posterior of (β, φ) given the variances a Gaussian. The filter factorises it: first
β, then from the top down each node given its parent. Normal numbers z so become a draw from it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlh_spark.core.sites import Sites
from mlh_spark.core.tree import Tree


@dataclass(frozen=True)
class Reference:
    """The Gaussian model: random intercepts, sites about `beta`, β ~ N(centre, prior⁻¹)."""

    tree: Tree
    sites: list[Sites | None]  # for each depth
    beta: np.ndarray
    prior: np.ndarray  # (p, p)
    centre: np.ndarray | float = 0.0

    @cached_property
    def evidence(self) -> list[np.ndarray]:
        """For each depth (2 + p, nodes): the precision of each node's own site, then its shifts."""
        tables = [np.zeros((2 + len(self.beta), len(level))) for level in self.tree.levels]
        for table, level, sites in zip(tables, self.tree.levels, self.sites, strict=True):
            if sites is not None:
                table[:, level.groups.node] = np.vstack([sites.precision, sites.shift])
        return tables

    @cached_property
    def sibling_runs(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each depth: the parents that have children there, and where their children begin."""
        return [np.unique(level.parent, return_index=True) for level in self.tree.levels]


class Draw(NamedTuple):
    change: np.ndarray  # (p,) β less the reference's
    effects: list[np.ndarray]  # (nodes,) φ for each depth


class Stage(NamedTuple):
    """One level's part of the map."""

    parent: np.ndarray
    span: slice  # its nodes' places in z
    shrinkage: np.ndarray  # s
    pull: np.ndarray  # (1 + p, nodes) γsA, and the same for the fixed-effect columns
    spread: np.ndarray  # √(γs)


class Whitening:
    """The map from z to a draw, at given variances.

    `gammas` has an entry for each depth, the root's first. They and the sites are in units of
    `unit`, which is a Gaussian response's residual variance and otherwise 1.
    """

    def __init__(self, reference: Reference, gammas: np.ndarray, unit: float = 1.0) -> None:
        levels, beta, prior = reference.tree.levels, reference.beta, reference.prior
        gram = sum(sites.gram for sites in reference.sites if sites)
        self.stages: list[Stage] = []  # from the leaves up
        evidence, determinant, self.size = reference.evidence[-1], 0.0, len(beta)
        for level in levels[:0:-1]:
            # `filter_level` for one term and no derivatives: a chain takes this step so often
            # that the general one's overhead would be most of its time.
            depth, span = level.depth, slice(self.size, self.size + len(level))
            shrinkage = 1 / (1 + gammas[depth] * evidence[0])
            message = shrinkage * evidence
            pull, spread = gammas[depth] * message[1:], np.sqrt(unit * gammas[depth] * shrinkage)
            gram, determinant = gram - pull @ evidence[1:].T, determinant - np.log(shrinkage).sum()
            self.stages.append(Stage(level.parent, span, shrinkage, pull, spread))
            self.size, (parents, starts) = span.stop, reference.sibling_runs[depth]
            evidence = reference.evidence[depth - 1].copy()
            evidence[:, parents] += np.add.reduceat(message, starts, axis=1)

        gram = np.asarray(gram) / unit
        root = np.linalg.cholesky(gram[1:, 1:] + prior)
        self.back = np.linalg.inv(root)
        self.lean = self.back @ (gram[0, 1:] - prior @ (beta - reference.centre))
        determinant += 2 * np.log(np.diag(root)).sum()
        #: the Gaussian model's log-likelihood of the variances, up to a constant
        self.log_mass = float(self.lean @ self.lean - gram[0, 0] - determinant) / 2

    def draw(self, z: np.ndarray) -> Draw:
        """Given β and its parent ψ, a node is N(sψ + γsA, γs)."""
        change = (self.lean + z[: len(self.lean)]) @ self.back
        columns, effects = np.concatenate([[1], -change]), [np.zeros(1)]
        for parent, span, shrinkage, pull, spread in reversed(self.stages):
            effects.append(shrinkage * effects[-1].take(parent) + columns @ pull + spread * z[span])
        return Draw(change, effects)

    def pull_back(self, gradient: Draw) -> np.ndarray:
        """A function's gradient in z, from its gradient in a draw: `draw` transposed."""
        result, change, effect = np.zeros(self.size), gradient.change, gradient.effects[-1]
        for stage, above in zip(self.stages, gradient.effects[-2::-1], strict=True):
            result[stage.span] = stage.spread * effect
            change = change - stage.pull[1:] @ effect
            effect = above + np.bincount(stage.parent, stage.shrinkage * effect, len(above))
        result[: len(change)] = self.back @ change
        return result
