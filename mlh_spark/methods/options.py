"""The user's settings for the methods that have any."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from mlh_spark.errors import InputError

# The settings that belong to one method. They are None unless the user gives them.
OWNERS = {"replicates": "kf-b", "grid": "kf-c"}
PRIORS = ("prior_sd", "prior_shape", "prior_rate")
OWNERS |= dict.fromkeys(("chains", "draws", *PRIORS), "gibbs")
# The settings that are whole numbers, with the least value of each.
LEAST = {"seed": 0, "bootstrap": 2, "replicates": 10, "chains": 1, "draws": 20}
LARGEST_SD = 30  # on the link's scale


@dataclass(frozen=True)
class Options:
    seed: int = 0
    bootstrap: int | None = None
    replicates: int | None = None
    grid: tuple[tuple[float, ...], ...] | None = None  # sd values for all levels, or for each
    chains: int | None = None
    draws: int | None = None  # kept from each chain
    prior_sd: float | None = None  # of each coefficient's normal prior
    prior_shape: float | None = None  # of each precision's gamma prior
    prior_rate: float | None = None
    solver: str = "auto"  # for several trees

    def check(self, method: str) -> None:
        for name, least in LEAST.items():
            value = getattr(self, name)
            whole = isinstance(value, Integral) and not isinstance(value, bool)
            if (value is not None or name == "seed") and not (whole and value >= least):
                raise InputError(f"--{name} is a whole number of at least {least}, not {value!r}")
        for name in PRIORS:
            value, flag = getattr(self, name), name.replace("_", "-")
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"--{flag} is a positive number, not {value!r}")
        for name, owner in OWNERS.items():
            if getattr(self, name) is not None and method != owner:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} is for method {owner}, not for {method}")
        if self.bootstrap and method == "gibbs":
            raise InputError("--bootstrap is for point estimators; gibbs has posterior intervals")


def read_grid(grid: str | Sequence[Any] | None) -> tuple[tuple[float, ...], ...] | None:
    """From "0.5,1/1,2", from a list of numbers, or from a list of them for each level."""
    if grid is None:
        return None
    try:
        if isinstance(grid, str):
            grid_lists: Sequence[Any] = [part.split(",") for part in grid.split("/")]
        else:
            grid_lists = grid if any(map(np.ndim, grid)) else [grid]
        axes = tuple(tuple(dict.fromkeys(map(float, values))) for values in grid_lists)
    except (TypeError, ValueError):
        axes = ((math.nan,),)
    if not all(axis and all(0 <= sd <= LARGEST_SD for sd in axis) for axis in axes):
        raise InputError(
            f"--grid lists standard deviations from 0 to {LARGEST_SD}, for all levels (0.5,1,2) "
            f"or for each from the top down (0.5,1/1,2,3), not {grid!r}"
        )
    return axes
