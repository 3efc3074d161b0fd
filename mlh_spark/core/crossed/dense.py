"""The exact solver: the other trees' steps b as dense columns beside the main tree's filter.

With S the steps' precision from the data once the main tree is integrated out, and G the square
root of their prior covariance, their posterior covariance is Σ = G (I + G S G)⁻¹ G. That never
inverts a variance, so 0 is an ordinary value.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlh_spark.core.crossed.nodes import NodeTrees
from mlh_spark.core.stacks import symmetric_root
from mlh_spark.core.sweep import Point

BLOCK = 32  # columns that go through the groups together, and stay in cache
WEAK = 1e-5  # the size of ΓS below which I − (I + GSG)⁻¹ has lost too many digits


class StepLevel(NamedTuple):
    number: int
    nodes: slice
    steps: slice  # k for each node
    frame: np.ndarray  # (q, k) the directions in which its effects can vary


class Steps:
    """The coordinates b: each node's step from its parent, in the directions of its level."""

    def __init__(self, nodes: NodeTrees, point: Point, only: Collection[int] | None = None) -> None:
        """Of all the levels, or `only` of those with these numbers."""
        self.nodes, self.terms, self.count = nodes, len(point.gammas[0]), 0
        self.levels: list[StepLevel] = []
        for number, span in (one for one in nodes.levels if only is None or one.number in only):
            basis = point.bases[number]
            sizes, axes = np.linalg.eigh(np.einsum("aij,akj->ik", basis, basis))
            if (frame := axes[:, sizes > 1e-12]).size:
                first, self.count = (
                    self.count,
                    self.count + frame.shape[1] * (span.stop - span.start),
                )
                self.levels.append(StepLevel(number, span, slice(first, self.count), frame))

    def at_nodes(self, steps: np.ndarray) -> np.ndarray:
        """(n, q, c) from (steps, c)."""
        values = np.zeros((len(self.nodes), self.terms, steps.shape[1]))
        for _, span, own, frame in self.levels:
            values[span] = _each(frame, steps[own]).reshape(values[span].shape)
        return values

    def effects(self, steps: np.ndarray) -> np.ndarray:
        """W b: the nodes' effects."""
        return self.nodes.descend(self.at_nodes(steps))

    def pulls(self, own: np.ndarray) -> np.ndarray:
        """W'y: the pull on each step, from each node's own. It overwrites `own`."""
        summed, pulls = self.nodes.subtree_sums(own), np.empty((self.count, own.shape[2]))
        for _, span, steps, frame in self.levels:
            pulls[steps] = _each(frame.T, summed[span].reshape(-1, own.shape[2]))
        return pulls

    def projected(self, operator: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """W'AW for a symmetric operator A on the nodes, a few columns at a time."""
        matrix = np.empty((self.count, self.count))
        for start in range(0, self.count, BLOCK):
            columns = np.eye(self.count, min(BLOCK, self.count - start), -start)
            matrix[start : start + BLOCK] = self.pulls(operator(self.effects(columns))).T
        return matrix


class DenseSolution:
    def __init__(self, steps: Steps, precision: np.ndarray, point: Point) -> None:
        self.steps, self.precision = steps, precision
        self.roots = [symmetric_root(f.T @ point.gammas[n] @ f) for n, _, _, f in steps.levels]
        inner = self._scaled(self._scaled(precision).T)
        inner[np.diag_indices_from(inner)] += 1
        try:
            factor = np.linalg.cholesky(inner)
        except np.linalg.LinAlgError:  # at a wild trial point, from which the search steps back
            factor = np.full_like(inner, np.nan)
        del inner
        self.log_determinant = 2 * float(np.log(np.diag(factor)).sum())
        _invert_lower(factor)
        self._back = factor
        self.root = self._scaled(self._back.T)  # root · root' = Σ

    def solve(self, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes' means and residuals, from their own pulls at x = 0."""
        pull = self.steps.pulls(pulls.copy())
        steps = self.root @ (self.root.T @ pull)
        return self.steps.effects(steps), self.steps.at_nodes(pull - self.precision @ steps)

    @cached_property
    def spread(self) -> np.ndarray:
        """(n, q, steps) a square root of the joint covariance of the nodes' effects."""
        return self.steps.effects(self.root)

    @cached_property
    def leverage(self) -> np.ndarray:
        """(q, q, n) each node's block of S − SΣS, which is also G⁻¹ (I − (I + GSG)⁻¹) G⁻¹."""
        leverage = np.zeros((self.steps.terms, self.steps.terms, len(self.steps.nodes)))
        for (_, span, own, frame), root in zip(self.steps.levels, self.roots, strict=True):
            count, size = span.stop - span.start, len(root)
            blocks = np.einsum("ninj->nij", self.precision[own, own].reshape((count, size) * 2))
            least = np.linalg.eigvalsh(root @ blocks.mean(axis=0) @ root)[0]
            if least > WEAK:
                columns, back = self._back[own.start :, own], np.linalg.inv(root)
                columns = columns.reshape(-1, count, size)
                blocks = back @ (np.eye(size) - np.einsum("rni,rnj->nij", columns, columns)) @ back
            else:
                columns = (self.root.T @ self.precision[:, own]).reshape(-1, count, size)
                blocks = blocks - np.einsum("rni,rnj->nij", columns, columns)
            leverage[..., span] = np.moveaxis(frame @ blocks @ frame.T, 0, -1)
        return leverage

    def _scaled(self, matrix: np.ndarray) -> np.ndarray:
        """G times a (steps, c) matrix."""
        if self.steps.terms == 1 and self.roots:  # G is diagonal, so one pass does it
            sizes = [level.steps.stop - level.steps.start for level in self.steps.levels]
            return np.repeat(np.ravel(self.roots), sizes)[:, None] * matrix
        scaled = np.empty(matrix.shape)
        for level, root in zip(self.steps.levels, self.roots, strict=True):
            scaled[level.steps] = _each(root, matrix[level.steps])
        return scaled


def _each(small: np.ndarray, stacked: np.ndarray) -> np.ndarray:
    """A small (i, j) matrix times each run of j rows."""
    if small.size == 1:
        return small * stacked
    columns = stacked.shape[1]
    return (small @ stacked.reshape(-1, small.shape[1], columns)).reshape(-1, columns)


def _invert_lower(matrix: np.ndarray) -> None:
    """In place, by halves. `inv` takes four times as long, and SciPy longer to import."""
    half = len(matrix) // 2
    if half < 48:
        if np.isfinite(matrix).all():
            matrix[:] = np.tril(np.linalg.inv(matrix))
        return
    top, corner, bottom = matrix[:half, :half], matrix[half:, :half], matrix[half:, half:]
    _invert_lower(top)
    _invert_lower(bottom)
    np.negative(bottom @ (corner @ top), out=corner)
