"""Triangular roots R with R'R = X'WX, and the columns that they show to be redundant.

Roots are merged by QR. X'WX itself would square the condition number, and lose the spread of a
timestamp about its mean.
"""

from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-12  # relative to the terms that cancel, a residual this small is rounding error
_COLLINEAR = 1e-7  # relative to a column's spread, one this small is collinear, as in R's lm


class Independent(NamedTuple):
    """The result of `independent_columns`."""

    kept: np.ndarray  # (p,) whether each column adds something to those before it
    root: np.ndarray  # (p, p) a root with a positive diagonal, and zero rows for the others


def qr_factor(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def merge_qr_factors(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A root of the rows behind two roots.

    Raw rows are not merged into a root: their small products would be rounded off, all one way.
    """
    return qr_factor(np.vstack([first, second]))


def column_norms(matrix: np.ndarray) -> np.ndarray:
    """Euclidean norms that neither overflow nor underflow."""
    return np.hypot.reduce(matrix, axis=0, initial=0.0)


def independent_columns(root: np.ndarray, spreads: np.ndarray) -> Independent:
    """Keep each column that is no combination of the kept ones before it.

    `spreads` is the share of each column's norm that would be left if its variables were centred,
    so that neither their units nor their origins affect the test. The method is Gram-Schmidt,
    applied twice, on columns of unit length.
    """
    size = root.shape[1]
    norms = column_norms(root)
    columns = root / np.where(norms > 0, norms, 1)
    basis = np.zeros((size, len(root)))
    triangle, inverse = np.zeros((size, size)), np.zeros((size, size))
    kept = np.zeros(size, bool)
    for j in range(size):
        residual = columns[:, j].copy()
        for _ in range(2):
            along = basis[:j] @ residual
            residual -= along @ basis[:j]
            triangle[:j, j] += along
        length = np.linalg.norm(residual)
        coefficients = inverse[:j, :j] @ triangle[:j, j]
        if length > max(_COLLINEAR * spreads[j], _ROUNDING * (1 + np.abs(coefficients).sum())):
            kept[j], basis[j], triangle[j, j] = True, residual / length, length
            inverse[:j, j], inverse[j, j] = -coefficients / length, 1 / length
    return Independent(kept, triangle * norms)
