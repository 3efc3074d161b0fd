"""The search's other coordinates: each block as Θ = U L L' U', with L triangular and free.

Singular covariances form a curved surface in θ. Straight steps follow it slowly, but in L it is
flat. L cannot leave a zero, though, so only a search in θ may declare an answer.
"""

import numpy as np

from mlh_spark.methods.layout import units
from mlh_spark.methods.steps import Derivatives, Evaluate, Space, inverse


class Factors(Space):
    """x is the free coefficients, then the entries of each L. U holds the axes at `origin`."""

    def __init__(self, space: Space, evaluate: Evaluate, origin: np.ndarray) -> None:
        super().__init__(space.layout, space.reach, space.level, least_goal=space.least_goal)
        self._evaluate = evaluate
        beta, theta = space.split(origin)
        spectra = [np.linalg.eigh(matrix) for matrix in space.layout.matrices(theta)]
        self._axes = [axes[:, ::-1] for _, axes in spectra]
        roots = (np.diag(np.sqrt(np.maximum(values[::-1], 0))) for values, _ in spectra)
        self.origin = np.concatenate([beta, *(root[np.tril_indices(len(root))] for root in roots)])

    def target(self, x: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        return x + inverse(hessian) @ gradient

    def unfolded(self, x: np.ndarray) -> np.ndarray:
        """The same point as (β, θ)."""
        matrices = [factor @ factor.T for factor in self._factors(x)]
        return np.concatenate([self.split(x)[0], self.layout.theta(matrices)])

    def evaluate(self, x: np.ndarray, noise: float) -> Derivatives:
        slope, free = self._evaluate(self.unfolded(x), noise), len(x) - len(self.layout)
        jacobian, bend = np.eye(len(x)), np.zeros((len(x), len(x)))
        scores = self.layout.matrices(slope.gradient[free:])
        parts = zip(self.layout.spans(), self._axes, self._factors(x), scores, strict=True)
        for (_, span), axes, factor, score in parts:
            own = slice(free + span.start, free + span.stop)
            rows, columns = np.tril_indices(len(axes))
            jacobian[own, own] = 2 * (axes.T @ units(len(axes)) @ factor)[:, rows, columns]
            values, vectors = np.linalg.eigh(axes.T @ score @ axes)
            size = (vectors * np.abs(values)) @ vectors.T
            bend[own, own] = 2 * size[np.ix_(rows, rows)] * (columns[:, None] == columns)
        information = jacobian.T @ slope.information @ jacobian + bend
        return slope._replace(gradient=slope.gradient @ jacobian, information=information)

    def _factors(self, x: np.ndarray) -> list[np.ndarray]:
        """U L of each block."""
        entries, factors = self.split(x)[1], []
        for (_, span), axes in zip(self.layout.spans(), self._axes, strict=True):
            lower = np.zeros_like(axes)
            lower[np.tril_indices(len(axes))] = entries[span]
            factors.append(axes @ lower)
        return factors
