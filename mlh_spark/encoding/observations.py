"""Rows after cleaning and encoding: what a formula makes of an Arrow table."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class Design:
    """The predictors of n rows, which share u covariate patterns."""

    keys: list[list[pa.DictionaryArray]]  # each tree's key columns, top first; null past `depth`
    depth: np.ndarray  # (trees, n) how many of a tree's levels the row's path names; 0 is the root
    pattern: np.ndarray  # (n,) the row's place in the three tables below
    fixed: np.ndarray  # (u, p) fixed-effect columns, in the user's units
    random: np.ndarray  # (u, q) the random-effect terms of all levels together
    offset: np.ndarray  # (u,)
    packed: bool = False  # `fixed` is as `Encoding.packing` makes it, with large factors as codes


@dataclass(frozen=True)
class Observations:
    """Usable rows with their responses."""

    design: Design
    response: np.ndarray  # (n,) successes, the count, or the Gaussian value of one such row
    trials: np.ndarray  # (n,) binomial trials of one such row; 1 in the other families
    weight: np.ndarray  # (n,) frequency weight × the tally's count; positive
    count: np.ndarray  # (n,) input rows that each row stands for
    precision: np.ndarray | None = None  # (n,) Gaussian: a row's variance is V ÷ this
