"""Stacks of small matrices, one for each node.

The node axis comes last, so every operation is a few long elementwise loops. With 1 × 1 matrices
they are exactly the scalar formulas, and one filter serves scalar and vector effects.
"""

import numpy as np


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply (..., i, j, n) by (..., j, k, n), node by node."""
    result = left[..., :, 0, None, :] * right[..., None, 0, :, :]
    for j in range(1, left.shape[-2]):
        result += left[..., :, j, None, :] * right[..., None, j, :, :]
    return result


def transpose(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-3, -2)


def sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """outer · inner · outer', node by node."""
    return product(product(outer, inner), transpose(outer))


def identity(size: int) -> np.ndarray:
    return np.eye(size)[:, :, None]


def invert(stack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses of (q, q, n) matrices with positive determinants, and the log determinants."""
    if len(stack) == 1:
        return 1 / stack, np.log(stack[0, 0])
    if len(stack) == 2:
        (a, b), (c, d) = stack
        determinant = a * d - b * c
        return np.array([[d, -b], [-c, a]]) / determinant, np.log(determinant)
    matrices = np.moveaxis(stack, -1, 0)
    inverse = np.ascontiguousarray(np.moveaxis(np.linalg.inv(matrices), 0, -1))
    return inverse, np.linalg.slogdet(matrices)[1]


def sum_by(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add the (..., n) values that share an index, giving (..., count)."""
    result = np.empty((*values.shape[:-1], count))
    for place in np.ndindex(values.shape[:-1]):
        result[place] = np.bincount(index, values[place], count)
    return result


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    """The square root of one covariance matrix. Unlike a Cholesky factor, it takes any rank."""
    if not np.isfinite(matrix).all():
        return matrix
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
