"""Hashes of what a model reads in a row. They seed the row's random numbers."""

import numpy as np

from mlh_spark.cells.paths import Paths, hash_paths
from mlh_spark.core.hashing import hash_rows, mix
from mlh_spark.encoding.observations import Design, Observations


def design_hashes(design: Design) -> np.ndarray:
    path = hash_paths(list(map(Paths.of, design.keys, design.depth)))
    pattern = hash_rows(np.column_stack([design.fixed, design.random, design.offset]))
    return mix(path ^ pattern[design.pattern])


def observation_hashes(seen: Observations) -> np.ndarray:
    size = seen.trials if seen.precision is None else seen.precision
    numbers = hash_rows(np.column_stack([seen.response, size, seen.weight]))
    return mix(design_hashes(seen.design) ^ numbers)
