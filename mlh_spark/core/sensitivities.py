"""Which nodes can go without their sensitivities to the coefficients of a coded factor.

A row's variance has the term (x − s)' Σ (x − s), where Σ is β's covariance and s the node's
sensitivity. The solver's columns for a coded factor are orthogonal to the dense ones, so their
part of s is near 0 unless the node holds much of what is known of some category.
"""

from typing import NamedTuple

import numpy as np

TOLERANCE = 0.01  # of any row's variance, so half of this in an interval's width


class SensitivityCut(NamedTuple):
    covariance: np.ndarray  # (p, p) Σ
    basis: np.ndarray  # (p, p) of the solver's `CodedMatrix`
    factors: int
    reach: np.ndarray  # (k,) the largest |x| of each dense column

    def lengths(self, sensitivity: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(n,) k or p: how much of each (p, n) sensitivity to keep, given the (n,) variances.

        With the rest r of s set to 0, the term changes by 2x'Σr − (2s − r)'Σr.
        """
        count, width = len(self.reach), len(self.basis)
        s, onto = sensitivity.astype(np.float32), self.covariance[:, count:]
        moved = onto.astype(np.float32) @ s[count:]
        by_column = np.abs((self.basis @ onto).astype(np.float32) @ s[count:])
        change = 2 * (self.reach @ by_column[:count] + self.factors * by_column[count:].max(axis=0))
        s[:count] *= 2
        change += np.abs(np.einsum("jn,jn->n", s, moved))
        return np.where(change <= TOLERANCE * variance, count, width)
