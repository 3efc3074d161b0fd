"""Whole-tree draws: β and every node's effect as a linear function of standard normal numbers.

Sites make the posterior of (β, φ) given the variances a Gaussian. The filter factorises it: first
β, then from the top down each node given its parent. Normal numbers z so become a draw from it.
"""

from typing import NamedTuple

import numpy as np

from mlh_spark.core.sweep import Point, Warm, rise
from mlh_spark.core.tree import Tree


class Reference(NamedTuple):
    """The Gaussian model: random intercepts, sites written about `beta`, and β ~ N(0, prior⁻¹)."""

    tree: Tree
    warm: list[Warm]
    beta: np.ndarray
    prior: np.ndarray  # (p, p)


class Draw(NamedTuple):
    change: np.ndarray  # (p,) β less the reference's
    effects: list[np.ndarray]  # (nodes,) φ for each depth


class Whitening:
    """The map from z to a draw, at given variances.

    `gammas` has an entry for each depth, the root's first. They and the sites are in units of
    `unit`, which is a Gaussian response's residual variance and otherwise 1.
    """

    def __init__(self, reference: Reference, gammas: np.ndarray, unit: float = 1.0) -> None:
        tree, warm, beta, prior = reference
        point = Point(beta, list(gammas[:, None, None]), [np.zeros((0, 1, 1))] * len(gammas))
        filtered = rise(tree, warm, point)
        self.parents = [level.parent for level in tree.levels]
        self.shrinkage = [level.shrinkage[0, 0] for level in filtered]
        self.pull = [g * level.message.shift[0] for g, level in zip(gammas, filtered, strict=True)]
        self.spread = [np.sqrt(unit * g * s) for g, s in zip(gammas, self.shrinkage, strict=True)]
        ends = np.cumsum([len(beta), *map(len, tree.levels)])
        self.spans, self.size = list(map(slice, ends, ends[1:])), int(ends[-1])

        gram = sum(state.sites.gram for state in warm if state.sites)
        gram = (gram - sum(level.explained for level in filtered)) / unit
        root = np.linalg.cholesky(gram[1:, 1:] + prior)
        self.back = np.linalg.inv(root)
        self.lean = self.back @ (gram[0, 1:] - prior @ beta)
        determinant = sum(level.log_determinant for level in filtered)
        determinant += 2 * np.log(np.diag(root)).sum()
        #: the Gaussian model's log-likelihood of the variances, up to a constant
        self.log_mass = float(self.lean @ self.lean - gram[0, 0] - determinant) / 2

    def draw(self, z: np.ndarray) -> Draw:
        """Given β and its parent ψ, a node is N(sψ + γsA, γs)."""
        change = (self.lean + z[: len(self.lean)]) @ self.back
        columns, effects = np.append(1, -change), [np.zeros(1)]
        for depth in range(1, len(self.parents)):
            inherited = self.shrinkage[depth] * effects[-1].take(self.parents[depth])
            own = columns @ self.pull[depth] + self.spread[depth] * z[self.spans[depth]]
            effects.append(inherited + own)
        return Draw(change, effects)

    def pull_back(self, gradient: Draw) -> np.ndarray:
        """A function's gradient in z, from its gradient in a draw: `draw` transposed."""
        result, change, effect = np.zeros(self.size), gradient.change, gradient.effects[-1]
        for depth in reversed(range(1, len(self.parents))):
            result[self.spans[depth]] = self.spread[depth] * effect
            change = change - self.pull[depth][1:] @ effect
            above = gradient.effects[depth - 1]
            sent = np.bincount(self.parents[depth], self.shrinkage[depth] * effect, len(above))
            effect = above + sent
        result[: len(change)] = self.back @ change
        return result
