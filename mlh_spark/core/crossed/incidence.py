"""Between groups and nodes: gathers and scatter-adds. `_crossed.c` does the same where it is built.

A group has one node in each tree, and sees z' times the sum of their effects. The main tree's
nodes are numbered apart from the other trees', which share one numbering. Columns over the main
tree's nodes are called m here, and columns over the others' x.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlh_spark.core.compiled import compiled
from mlh_spark.core.crossed.columns import add_rows

_TO_MAIN, _TO_OTHERS, _EFFECTS, _SQUARES, _SUMS, _SIGNS = range(6)


class Beliefs(NamedTuple):
    """Belief propagation's messages between groups and trees, each (groups, trees)."""

    cavity: np.ndarray  # c_k, the variance of the group's effect in tree k, without its own site
    seen: np.ndarray  # h_k = h / (1 + h Σ c_l over the other trees), the precision that k sees


@dataclass(frozen=True)
class Incidence:
    places: np.ndarray  # (groups, trees) int32, the main tree first; 0 is the root
    direction: np.ndarray | None  # (groups, q) z; None stands for 1
    main_nodes: int
    other_nodes: int

    def __post_init__(self) -> None:
        assert self.places.min(initial=0) >= 0
        assert self.places[:, 0].max(initial=0) < self.main_nodes
        assert self.places[:, 1:].max(initial=0) < self.other_nodes

    @property
    def terms(self) -> int:
        return 1 if self.direction is None else self.direction.shape[1]

    def zeros(self, main: bool, columns: int) -> np.ndarray:
        return np.zeros((self.main_nodes if main else self.other_nodes, self.terms, columns))

    def sums(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ z · value at the main tree's nodes and at the others', for (c, groups) values."""
        sums = self.zeros(True, len(values)), self.zeros(False, len(values))
        if not self._compiled(_SUMS, len(values), *sums, np.ascontiguousarray(values)):
            self._scatter(sums[0], True, values.T)
            self._scatter(sums[1], False, values.T)
        return sums

    def signed_sums(
        self, scale: np.ndarray, bits: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """`sums` of ± scale. Column j takes its sign from bit j of the group's bytes."""
        sums = self.zeros(True, count), self.zeros(False, count)
        if self._compiled(_SIGNS, count, *sums, scale, bits):
            return sums
        return self.sums(scale * signs(bits, count).T)

    def subtract_at_main(self, target: np.ndarray, h: np.ndarray, x: np.ndarray) -> None:
        """Take Σ z h z'x from each of the main tree's nodes."""
        if not self._compiled(_TO_MAIN, x.shape[2], target, x, h):
            self._scatter(target, True, -h[:, None] * self._gather(x, False))

    def at_others(self, h: np.ndarray, x: np.ndarray, m: np.ndarray) -> np.ndarray:
        """Σ z h z'(x + m) at the other trees' nodes."""
        sums = self.zeros(False, x.shape[2])
        if not self._compiled(_TO_OTHERS, x.shape[2], sums, x, m, h):
            self._scatter(sums, False, h[:, None] * self.effects(x, m))
        return sums

    def effects(self, x: np.ndarray, m: np.ndarray) -> np.ndarray:
        """(groups, c) z'(x + m)."""
        effects = np.empty((len(self.places), x.shape[2]))
        if self._compiled(_EFFECTS, x.shape[2], effects, x, m):
            return effects
        return self._gather(x, False) + self._gather(m, True)

    def add_squares(self, target: np.ndarray, x: np.ndarray, m: np.ndarray) -> None:
        """Add the sum of each group's squared `effects`."""
        if not self._compiled(_SQUARES, x.shape[2], target, x, m):
            target += (self.effects(x, m) ** 2).sum(axis=1)

    def precisions(self, main: bool, h: np.ndarray, beliefs: Beliefs | None = None) -> np.ndarray:
        """(nodes, q, q) Σ z h z'. With `beliefs` it is of the h_k, which it writes to `seen`."""
        sums = self.zeros(main, self.terms)
        if module := compiled("_crossed"):
            module.beliefs_job(self._arrays, main, True, (sums, h, *(beliefs or ())))
            return sums
        z = self._directions
        for tree in self._trees(main):
            seen = h
            if beliefs:
                noise = np.delete(beliefs.cavity, tree, axis=1).sum(axis=1)
                seen = beliefs.seen[:, tree] = h / (1 + h * noise)
            add_rows(sums, self.places[:, tree], seen[:, None, None] * z[..., None] * z[:, None])
        return sums

    def renew_cavities(self, main: bool, covariance: np.ndarray, beliefs: Beliefs) -> None:
        """Set c_k = v / (1 − v h_k), with v = z'Vz from the nodes' (q, q, nodes) covariances."""
        covariance = np.ascontiguousarray(np.moveaxis(covariance, -1, 0))
        if module := compiled("_crossed"):
            module.beliefs_job(self._arrays, main, False, (covariance, *beliefs))
            return
        z = self._directions
        for tree in self._trees(main):
            variance = np.einsum("gi,gij,gj->g", z, covariance[self.places[:, tree]], z)
            share = np.maximum(1 - variance * beliefs.seen[:, tree], 1e-14)
            beliefs.cavity[:, tree] = np.maximum(variance, 0) / share

    def main_variances(self, covariance: np.ndarray) -> np.ndarray:
        """(groups,) z'Vz, from the (q, q, nodes) covariances of the main tree."""
        z = self._directions
        return np.einsum("gi,ijg,gj->g", z, covariance.take(self.places[:, 0], axis=-1), z)

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        """As `_crossed.c` reads them."""
        shape = np.array([*self.places.shape, self.terms, self.main_nodes, self.other_nodes])
        arrays = shape.astype(np.int64), self.places
        return arrays if self.direction is None else (*arrays, self.direction)

    def _compiled(self, job: int, columns: int, *arrays: np.ndarray) -> bool:
        """Run a job in C, if that is built."""
        if module := compiled("_crossed"):
            module.groups_job(job, self._arrays, columns, arrays)
        return module is not None

    @property
    def _directions(self) -> np.ndarray:
        return np.ones((len(self.places), 1)) if self.direction is None else self.direction

    def _trees(self, main: bool) -> range:
        return range(1) if main else range(1, self.places.shape[1])

    def _gather(self, nodes: np.ndarray, main: bool) -> np.ndarray:
        summed = np.add.reduce([nodes[self.places[:, tree]] for tree in self._trees(main)])
        return np.einsum("gi,gic->gc", self._directions, summed)

    def _scatter(self, target: np.ndarray, main: bool, values: np.ndarray) -> None:
        values = self._directions[..., None] * values[:, None]
        for tree in self._trees(main):
            add_rows(target, self.places[:, tree], values)


def signs(bits: np.ndarray, count: int) -> np.ndarray:
    """(..., count) ±1 from the first bits of (..., bytes)."""
    return 2.0 * np.unpackbits(bits, axis=-1, count=count, bitorder="little") - 1
