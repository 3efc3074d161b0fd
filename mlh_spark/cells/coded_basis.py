"""The solver's orthonormal columns where a large factor stays as codes."""

from dataclasses import dataclass

import numpy as np

from mlh_spark.arrays.qr_factors import column_norms, qr_factor
from mlh_spark.core.coded_matrix import CodedMatrix
from mlh_spark.core.sensitivities import SensitivityCut
from mlh_spark.formula.packing import Packing

MAX_INFLATION = 1e4  # of an indicator on the way to the solver's columns; sums lose its square


def dense_first(root: np.ndarray, packing: Packing) -> np.ndarray:
    """Another root of the same columns, which is triangular in the packing's order.

    The solver's first columns then span the dense ones, and the others are orthogonal to them.
    """
    triangle = qr_factor(root[:, packing.order])
    return (np.sign(np.diag(triangle))[:, None] * triangle)[:, np.argsort(packing.order)]


@dataclass(frozen=True)
class CodedBasis:
    """The solver's columns are [the dense columns @ `dense`, the indicators] @ `basis`."""

    packing: Packing
    dense: np.ndarray  # (k, k)
    basis: np.ndarray  # (p, p)
    stable: bool  # whether sums by code keep their digits; not if a factor is nearly collinear

    @staticmethod
    def of(root: np.ndarray, packing: Packing) -> "CodedBasis":
        """`root` is from `dense_first`."""
        count, triangle = len(packing.dense), root[:, packing.order]
        basis = np.linalg.inv(triangle)
        dense = basis[:count, :count].copy()
        basis[:count, :count] = np.eye(count)
        basis[:count, count:] = -triangle[:count, count:] @ basis[count:, count:]
        inflation = np.abs(basis[count:]) * column_norms(triangle[:, count:])[:, None]
        return CodedBasis(packing, dense, basis, bool(inflation.max() <= MAX_INFLATION))

    def to_user(self) -> np.ndarray:
        """`Coordinates.fixed`."""
        count = len(self.dense)
        ordered = np.vstack([self.dense @ self.basis[:count], self.basis[count:]])
        return ordered[np.argsort(self.packing.order)]

    def cut(self, covariance: np.ndarray, reach: np.ndarray) -> SensitivityCut:
        """From β's covariance, and the largest |x| of each of the solver's columns."""
        factors = len(self.packing.terms)
        return SensitivityCut(covariance, self.basis, factors, reach[: len(self.dense)])

    def columns(self, packed: np.ndarray) -> np.ndarray | CodedMatrix:
        raw = self.packing.times(packed, self.basis)
        coded = CodedMatrix((self.dense.T @ raw.dense.T).T, raw.codes, self.basis)
        return coded if self.stable else np.asfortranarray(coded[:])
