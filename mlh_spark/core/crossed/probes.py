"""Probes: data simulated from the working model, whose residuals estimate the score's traces.

A probe has true effects u* from the prior and pulls a* = h u* + √h ε. Every draw is ±1, is keyed
by its node or group, and stays fixed through the search. With ρ* a node's residual, two estimates
of a level's trace are unbiased:

- the mean of Σ ρ*²;
- the trace of its tree *alone*, given the other trees' true effects, less the mean of
  Σ (ρ* − ρ*_alone)².

The first is good where the trees are confounded, and the second where they are not. A probe's
estimate less its true effect is also a draw from the posterior of all the trees together.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlh_spark.core.crossed.incidence import signs
from mlh_spark.core.crossed.nodes import NodeTrees, traces
from mlh_spark.core.draws import salted
from mlh_spark.core.hashing import mix
from mlh_spark.core.stacks import symmetric_root
from mlh_spark.core.sweep import Point


class Probes(NamedTuple):
    size: int  # how many
    seed: int

    def bits(self, keys: np.ndarray, term: int = 0) -> np.ndarray:
        """(n, bytes) a random bit for each key and probe. More probes keep the first ones."""
        seeded = salted(keys, self.seed)
        words = [mix(seeded + np.uint64(term << 16 | at)) for at in range(0, self.size, 64)]
        bits = np.stack(words, axis=1).astype("<u8", copy=False).view(np.uint8)
        return np.ascontiguousarray(bits[:, : -(-self.size // 8)])

    def effects(self, nodes: NodeTrees, keys: np.ndarray, point: Point) -> np.ndarray:
        """(n, q, probes) the true effects."""
        terms = len(point.gammas[0])
        steps = signs(np.stack([self.bits(keys, term) for term in range(terms)], axis=1), self.size)
        steps[0] = 0
        for number, span in nodes.levels:
            root = symmetric_root(point.gammas[number])
            steps[span] = root * steps[span] if terms == 1 else root @ steps[span]
        return nodes.descend(steps)


@dataclass(frozen=True)
class ProbeSquares:
    """Sums over nodes, each (levels, q, q, probes)."""

    residual: np.ndarray  # Σ ρ* ρ*'
    gap: np.ndarray  # the same of ρ* − ρ*_alone

    def __add__(self, other: "ProbeSquares") -> "ProbeSquares":
        return ProbeSquares(self.residual + other.residual, self.gap + other.gap)

    def traces(self, point: Point, alone: np.ndarray) -> np.ndarray:
        """(d, probes) each probe's estimate: the two, weighted by their precision in each level."""
        first, second = self.residual, alone[..., None] - self.gap
        spreads = [each.var(axis=-1).sum(axis=(1, 2)) for each in (first, second)]
        share = spreads[1] / np.maximum(spreads[0] + spreads[1], np.finfo(float).tiny)
        return traces(point, second + share[:, None, None, None] * (first - second))
