"""A normal prior on some combinations of the coefficients."""

from typing import NamedTuple

import numpy as np


class CoefficientPrior(NamedTuple):
    """`contrasts` · (β − `centre`) is standard normal. β is free in every other direction."""

    contrasts: np.ndarray  # (k, p), in the solver's coordinates
    centre: np.ndarray  # (p,)
    directions: np.ndarray  # (p, k or k + 1) orthonormal: those in which the data set no bound

    def gram(self, beta: np.ndarray) -> np.ndarray:
        """What the prior adds to `SweepTotals.gram` at this β, as k more rows would."""
        rows = np.column_stack([self.contrasts @ (self.centre - beta), self.contrasts])
        return rows.T @ rows

    def penalty(self, beta: np.ndarray) -> float:
        """Minus the log density, without its constant."""
        return float(self.gram(beta)[0, 0]) / 2
