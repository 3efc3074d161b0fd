"""The shifts of whole trees, which the iterative solver treats exactly.

Adding a constant to one tree's effects and taking it from another's changes no group, so only the
priors hold such a shift. Belief propagation has it held by all the data. Where groups are rich it
then leaves almost no trace in a preconditioned residual, and conjugate gradients would stop far
from the solution without knowing. So the shifts are deflated (Mandel 1993, balancing).
"""

from typing import NamedTuple

import numpy as np

from mlh_spark.core.crossed.columns import cross
from mlh_spark.core.crossed.nodes import NodeFilter
from mlh_spark.core.crossed.preconditioner import Preconditioner

DISTINCT = 1e-9  # the least eigenvalue of the shifts' correlations that is not rounding


class Shifts(NamedTuple):
    """Each is (n, q, m), with a column for each tree and term that can vary."""

    effects: np.ndarray  # W
    dual: np.ndarray  # K⁻¹W

    @staticmethod
    def of(beliefs: NodeFilter) -> "Shifts":
        """The smoothed constants, which keep to what the prior allows. W'(K⁻¹ + H)W = I."""
        nodes, terms = beliefs.nodes, beliefs.precision.shape[1]
        ones = np.zeros((len(nodes), terms, len(nodes.trees), terms))
        for place, tree in enumerate(nodes.trees):
            for _, span in tree:
                ones[span, :, place] = np.eye(terms)
        pulls = beliefs.weighted(ones.reshape(len(nodes), terms, -1))
        effects, _ = beliefs.smoother(pulls.copy())
        mixing = _whitening(cross(effects, pulls))
        return Shifts(_mixed(effects, mixing), _mixed(pulls - beliefs.weighted(effects), mixing))

    def deflated(self, inner: Preconditioner, coupled: np.ndarray) -> Preconditioner:
        """Q + (I − QA) inner (I − AQ), where Q = W (W'AW)⁻¹ W' and `coupled` is CW."""
        product = self.dual + coupled
        mixing = _whitening(cross(self.effects, product))
        effects, dual, product = (_mixed(each, mixing) for each in (*self, product))

        def apply(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            amounts = cross(effects, residual)
            z, z_dual = inner(residual - _mixed(product, amounts))
            amounts -= cross(product, z)
            z += _mixed(effects, amounts)
            z_dual += _mixed(dual, amounts)
            return z, z_dual

        return apply

    def log_determinant(self, coupled: np.ndarray, believed: NodeFilter) -> float:
        """What Bethe's log determinant lacks along the shifts.

        With λ the true precision over the believed one, that is Σ log λ less its linear term,
        which belief propagation has.
        """
        mixing = _whitening(cross(self.effects, self.dual + believed.weighted(self.effects)))
        true = mixing.T @ cross(self.effects, self.dual + coupled) @ mixing
        if not np.isfinite(true).all():
            return 0.0
        ratios = np.maximum(np.linalg.eigvalsh(true), np.finfo(float).eps)
        return float(np.sum(np.log(ratios) + 1 - ratios))


def _whitening(matrix: np.ndarray) -> np.ndarray:
    """T with T' matrix T = I, without the directions in which the matrix is 0."""
    scale = np.diag(matrix)
    if not np.isfinite(matrix).all():  # at a wild trial point, from which the search steps back
        return matrix[:, :0]
    scale = np.divide(1, np.sqrt(np.abs(scale)), out=np.zeros(len(scale)), where=scale > 0)
    sizes, axes = np.linalg.eigh(scale[:, None] * (matrix + matrix.T) / 2 * scale)
    kept = sizes > DISTINCT
    return scale[:, None] * axes[:, kept] / np.sqrt(sizes[kept])


def _mixed(columns: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    nodes, terms, count = columns.shape
    return (columns.reshape(nodes * terms, count) @ mixing).reshape(nodes, terms, mixing.shape[1])
