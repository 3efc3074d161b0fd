"""Roots R, with R'R = X'WX, of the design columns of one table's covariate patterns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlh_spark.arrays.qr_factors import merge_qr_factors, qr_factor
from mlh_spark.core.coded_matrix import CodedMatrix
from mlh_spark.encoding.covariates import CovariateValues
from mlh_spark.formula.design import INTERCEPT, DesignColumn, design_matrix
from mlh_spark.formula.packing import Packing

BLOCK = 8192  # patterns whose design columns exist at one time
NO_INFORMATION = 1e-11  # an eigenvalue of the indicators' correlations that is rounding error


def design_root(
    columns: Sequence[DesignColumn], patterns: CovariateValues, weight: np.ndarray
) -> np.ndarray:
    """A triangular root of these columns."""
    if list(columns) == [INTERCEPT]:
        return np.sqrt(weight.sum(keepdims=True))[:, None]
    root = np.zeros((0, len(columns)))
    for start in range(0, len(patterns), BLOCK):
        block = slice(start, start + BLOCK)
        matrix = design_matrix(columns, patterns.take(block), len(weight[block]))
        matrix *= np.sqrt(weight[block, None])
        root = merge_qr_factors(root, qr_factor(matrix))
    return root


def packed_root(packing: Packing, patterns: CovariateValues, weight: np.ndarray) -> np.ndarray:
    """A root of the fixed columns that makes no coded term's indicators.

    Their cross-products are sums by code, which lose no digits. The dense columns are regressed on
    them, and only the residuals go through QR.
    """
    if not packing.terms:
        return design_root(packing.dense, patterns, weight)
    count, width = len(packing.dense), len(packing.order)
    coded = packing.times(packing.pack(patterns.values, len(patterns)), np.eye(width))
    codes = np.maximum(coded.codes - count, -1)
    indicators = CodedMatrix(coded.dense[:, :0], codes, np.eye(width - count))
    own_root, inverse = _indicator_roots(indicators, weight)

    residuals, fit = coded.dense.T.copy(), np.zeros((count, width - count))
    with np.errstate(over="ignore", invalid="ignore"):  # the caller names a column that overflows
        for residual, coefficients in zip(residuals, fit, strict=True):
            for _ in range(2):  # the second round takes out the rounding of the first
                step = inverse.T @ (inverse @ ((weight * residual) @ indicators))
                coefficients += step
                residual -= indicators @ step
        rest = np.zeros((0, count))
        for start in range(0, len(patterns), BLOCK):
            block = residuals[:, start : start + BLOCK] * np.sqrt(weight[start : start + BLOCK])
            rest = merge_qr_factors(rest, qr_factor(block.T))
        rows = [[own_root @ fit.T, own_root], [rest, np.zeros((len(rest), width - count))]]
    return np.block(rows)[:, np.argsort(packing.order)]


def _indicator_roots(indicators: CodedMatrix, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Roots of the indicators' X'WX and of a generalised inverse, with as many rows as its rank."""
    totals = weight @ indicators
    sizes, present = np.sqrt(totals), totals > 0
    shrink = present / np.where(present, sizes, 1)
    if len(indicators.codes) == 1:
        return np.diag(sizes)[present], np.diag(shrink)[present]
    values, vectors = np.linalg.eigh(replace(indicators, basis=np.diag(shrink)).gram(weight))
    kept = values > NO_INFORMATION
    lengths, axes = np.sqrt(values[kept, None]), vectors.T[kept]
    return lengths * axes * sizes, axes / lengths * shrink
