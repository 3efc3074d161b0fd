"""Several vectors over the nodes at once, as an (n, q, c) array: c columns of q terms.

A node's columns lie side by side, so that one index serves them all. `_crossed.c` does the same
work where it is built.
"""

from dataclasses import dataclass

import numpy as np

from mlh_spark.core.compiled import compiled

_SMOOTH, _COMBINE, _DOTS = range(3)


@dataclass(frozen=True)
class Smoother:
    """The means of `core.filter`, for covariances that have been filtered already.

    Node 0 is the root, whose effect is 0. The matrices are (n, q, q).
    """

    parent: np.ndarray  # (n,) int32
    spans: list[slice]  # the levels below the root, each after its parents' level
    shrinkage: np.ndarray  # S = (I + ΓH)⁻¹
    precision: np.ndarray  # S'H, which a node sends to its parent
    gamma: np.ndarray

    def __post_init__(self) -> None:
        assert all(self.parent[span].max(initial=0) < span.start for span in self.spans)

    def __call__(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and the residuals A − Hm, from each node's own A. It overwrites `shift`."""
        mean = np.empty_like(shift)
        if module := compiled("_crossed"):
            arrays = shift, mean, self.parent, self.shrinkage, self.precision, self.gamma
            module.nodes_job(_SMOOTH, *shift.shape, arrays)
            return mean, shift
        for span in reversed(self.spans):
            shift[span] = times(self.shrinkage[span].swapaxes(1, 2), shift[span])
            add_rows(shift, self.parent[span], shift[span])
        mean[0] = 0
        for span in self.spans:
            above = mean[self.parent[span]]
            shift[span] -= times(self.precision[span], above)
            mean[span] = above + times(self.gamma[span], shift[span])
        return mean, shift


def times(matrices: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(n, q, q) times (n, q, c), node by node."""
    return matrices * columns if matrices.shape[1] == 1 else matrices @ columns


def outer(columns: np.ndarray) -> np.ndarray:
    """(q, q, n) each node's sum over the columns of x x'."""
    return np.einsum("nic,njc->ijn", columns, columns)


def cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(c, c) the inner product of each column of `left` with each of `right`."""
    rows = left.shape[0] * left.shape[1]
    return left.reshape(rows, left.shape[2]).T @ right.reshape(rows, right.shape[2])


def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(c,) the diagonal of `cross`."""
    if module := compiled("_crossed"):
        nodes, terms, count = left.shape
        module.nodes_job(_DOTS, nodes * terms, 1, count, (sums := np.zeros(count), left, right))
        return sums
    return np.einsum("nic,nic->c", left, right)


def combine(target: np.ndarray, keep: np.ndarray, source: np.ndarray, scale: np.ndarray) -> None:
    """Make `target` keep · target + scale · source, with two factors for each column."""
    if module := compiled("_crossed"):
        nodes, terms, count = target.shape
        module.nodes_job(_COMBINE, nodes * terms, 1, count, (target, keep, source, scale))
    else:
        target[:] = keep * target + scale * source


def part(columns: np.ndarray, chosen: slice | np.ndarray) -> np.ndarray:
    """A contiguous copy of some columns."""
    return np.array(columns[..., chosen], order="C")


def add_rows(target: np.ndarray, index: np.ndarray, values: np.ndarray) -> None:
    """Add each of the values to the row of `target` that its index names."""
    for place in np.ndindex(target.shape[1:]):
        target[:, *place] += np.bincount(index, values[:, *place], len(target))
