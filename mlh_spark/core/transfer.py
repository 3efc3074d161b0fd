"""Integrating nodes out on their grids: M(ψ) = ∫ N(φ; ψ, sd²) L(φ) dφ at the parents' points ψ.

Each rule takes n nodes with log L at j points each and parents with k points each. It gives log M,
and turns the parents' posterior probabilities into the nodes' own and the score of sd².
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mlh_spark.core.grids import PAD
from mlh_spark.core.hermite import hermite_rule

HERMITE_POINTS = 11


class Descent(NamedTuple):
    probability: np.ndarray  # (n, j) the derivative of the log-likelihood in log L
    score: float
    edges: np.ndarray | float = 0.0  # (2, n) the probability of the first and of the last point
    roughness: np.ndarray | float = 0.0  # (n,) the relative error with every other point left out


class Trapezoid:
    """The sum over the node's own grid. Its error falls exponentially with the step."""

    def __init__(
        self, log_likelihood: np.ndarray, points: np.ndarray, parents: np.ndarray, sd: float
    ) -> None:
        centre = points[:, points.shape[1] // 2, None]
        self.own, self.parents, self.sd = (points - centre) / sd, (parents - centre) / sd, sd
        exponent = self.parents[:, :, None] * self.own[:, None]
        exponent += (log_likelihood - self.own**2 / 2)[:, None]
        self.weight, log_mass = _normalised(exponent)
        step = (self.own[:, -1:] - self.own[:, :1]) / (points.shape[1] - 1)
        self.message = log_mass - self.parents**2 / 2 + np.log(step / np.sqrt(2 * np.pi))

    def descend(self, above: np.ndarray) -> Descent:
        probability = (above[:, None] @ self.weight)[:, 0]
        signs = np.broadcast_to((-1.0) ** np.arange(self.own.shape[1]), self.own.shape)
        mean, square, alternating = (self.weight @ np.stack([self.own, self.own**2, signs], -1)).T
        distance = square.T - (2 * mean.T - self.parents) * self.parents
        score = (above * (distance - 1)).sum() / (2 * self.sd**2)
        roughness = np.abs(above * alternating.T).sum(axis=1)
        return Descent(probability, score, np.abs(probability[:, [0, -1]].T), roughness)


class Narrow:
    """Gauss-Hermite about each parent point, on the polynomial through log L's nearest values.

    The score is E(L''/L) / 2, which needs no division by sd and so holds at 0.
    """

    def __init__(self, log_likelihood: np.ndarray, step: np.ndarray, sd: float) -> None:
        points, weights = hermite_rule(HERMITE_POINTS)
        windows = sliding_window_view(log_likelihood, 2 * PAD + 1, axis=1)
        centre = windows[:, :, PAD]
        self.step, self.windows = step, windows - centre[:, :, None]
        offsets = sd / step[:, None] * points
        self.powers = np.polynomial.polynomial.polyvander(offsets, 2 * PAD)
        self.weight, log_mass = _normalised(self._derivative(0) + np.log(weights))
        self.message = centre + log_mass

    def _derivative(self, order: int) -> np.ndarray:
        """(n, k, Hermite points) of log L, with the step as the unit."""
        return self.windows @ (self.powers @ _lagrange(order)).swapaxes(1, 2)

    def descend(self, above: np.ndarray) -> Descent:
        joint = above[:, :, None] * self.weight
        bend = (joint * (self._derivative(2) + self._derivative(1) ** 2)).sum(axis=(1, 2))
        shares = joint @ (self.powers @ _lagrange(0))
        count = above.shape[1]
        probability = np.zeros((len(above), count + 2 * PAD))
        for place in range(2 * PAD + 1):
            probability[:, place : place + count] += shares[:, :, place]
        return Descent(probability, (bend / self.step**2).sum() / 2)


def _normalised(exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(exponent) scaled to add up to 1 along the last axis, in place, and the log of its sum."""
    peak = exponent.max(axis=-1, keepdims=True)
    exponent -= peak
    weight = np.exp(np.maximum(exponent, -200, out=exponent), out=exponent)  # underflow is slow
    total = weight @ np.ones((weight.shape[-1], 1))
    weight *= 1 / total
    return weight, (peak + np.log(total))[..., 0]


@cache
def _lagrange(order: int) -> np.ndarray:
    """(power, knot) the coefficients of this derivative of Lagrange's basis on −PAD … PAD."""
    polynomial, knots = np.polynomial.polynomial, np.arange(-PAD, PAD + 1.0)
    table = np.zeros((len(knots), len(knots)))
    for place, knot in enumerate(knots):
        others = np.delete(knots, place)
        basis = polynomial.polyfromroots(others) / np.prod(knot - others)
        table[: len(knots) - order, place] = polynomial.polyder(basis, order)
    return table
