"""A response for each row of some cells, for families whose cells do not just keep a total.

A cell's rows have uniform chances, which are assigned by halving the interval from 0 to 1. All the
rows in an interval that lies within one count are done at once, so counts need few steps.
"""

import numpy as np

from mlh_spark.core.draws import binomial_quantile, to_uniform
from mlh_spark.core.family import Family
from mlh_spark.core.hashing import mix
from mlh_spark.errors import InputError

MAX_DRAWS = 2**25  # at one time, in one task
MOST_HALVINGS = 48  # an interval this narrow is a single point


def draw_rows(
    family: Family, mean: np.ndarray, rows: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each draw's cell, its response, and how many rows have it. `keys` are random hashes."""
    cell, low, finished = np.arange(len(rows)), np.zeros(len(rows)), []

    def response(chosen: np.ndarray, chance: np.ndarray) -> np.ndarray:
        chance = np.clip(chance, 2.0**-53, 1 - 2.0**-53)
        return family.quantile(chance, mean[cell[chosen]], np.ones(len(chance)))

    discrete = not family.continuous
    if not discrete and rows.sum() > max(MAX_DRAWS, len(rows)):
        raise InputError(
            f"a {family.name} response is simulated row by row, and {rows.sum():,.0f} rows in one "
            f"task are more than the limit of {MAX_DRAWS:,}; leave out --bootstrap"
        )
    for halvings in range(MOST_HALVINGS + 1):
        width = 0.5**halvings
        done = (rows == 1) | (halvings == MOST_HALVINGS)
        if discrete:
            inner = np.flatnonzero(~done & (low + width < 1))
            done[inner] = response(inner, low[inner]) == response(inner, low[inner] + width)
        drawn = response(done, low[done] + width * to_uniform(keys[done]))
        finished.append((cell[done], drawn, rows[done]))
        cell, low, rows, keys = (part[~done] for part in (cell, low, rows, keys))
        if not len(cell):
            break
        lower = binomial_quantile(to_uniform(keys), rows, np.full(len(rows), 0.5))
        halves = np.tile(cell, 2), np.append(low, low + width / 2), np.append(lower, rows - lower)
        kept = halves[2] > 0
        cell, low, rows, keys = (p[kept] for p in (*halves, np.append(mix(keys), mix(~keys))))
    cell, drawn, rows = map(np.concatenate, zip(*finished, strict=True))
    return cell, drawn, rows
