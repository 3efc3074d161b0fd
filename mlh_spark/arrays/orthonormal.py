"""An orthonormal basis for a design in memory, so that its units and origins do not matter."""

from typing import NamedTuple

import numpy as np

from mlh_spark.arrays.qr_factors import independent_columns


class Basis(NamedTuple):
    """`columns` = the design's `kept` columns @ `transform`."""

    columns: np.ndarray  # (n, m) orthonormal
    transform: np.ndarray  # (m, m); it also takes coefficients of `columns` to the design's units
    kept: list[int]  # the columns that are no combination of earlier ones


def orthonormal_basis(design: np.ndarray) -> Basis:
    if not design.size:
        return Basis(design, np.eye(0), [])
    largest = np.abs(design).max(0)
    scale = np.where(largest > 0, largest, 1)
    scaled = design / scale
    kept, root = independent_columns(np.asarray(np.linalg.qr(scaled, mode="r")), scaled.std(0))
    transform = np.linalg.inv(root[np.ix_(kept, kept)])
    places = np.flatnonzero(kept).tolist()
    return Basis(scaled[:, kept] @ transform, transform / scale[kept, None], places)
