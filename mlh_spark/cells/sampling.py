"""What drawing random numbers for cells needs of them."""

import numpy as np

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.paths import hash_paths
from mlh_spark.core.hashing import hash_rows, mix
from mlh_spark.errors import InputError

ROUNDING = 1e-9  # the relative error of a sum of weights


def cell_keys(cells: Cells) -> np.ndarray:
    """A hash of each cell's paths and covariates, which no other cell has a part in."""
    covariates = hash_rows(np.column_stack(cells.patterns))[cells.pattern]
    if cells.by_count:
        covariates = mix(covariates) ^ hash_rows(cells.counts[:, None])
    return mix(hash_paths(cells.trees)) ^ covariates


def whole_numbers(amounts: np.ndarray, action: str) -> np.ndarray:
    """Numbers of rows, trials or events, which must be whole up to rounding."""
    rounded = np.rint(amounts)
    broken = np.abs(amounts - rounded) > ROUNDING * amounts
    if broken.any():
        raise InputError(
            f"only whole rows and events can be {action}, but the weights give "
            f"{amounts[broken][0]:.10g}; use whole weights, or the default method with no bootstrap"
        )
    return rounded
