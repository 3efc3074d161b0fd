"""A row's smoothed effect at each level, as numeric features for another model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.observations import Design
from mlh_spark.formula.hierarchy import LevelSpec
from mlh_spark.model.predictions import Predictor
from mlh_spark.model.scoring import Find

TOTAL = "linear_predictor"


def feature_names(encoding: Encoding) -> list[str]:
    names = [
        f"{level.name}_effect" + ("" if term == "Intercept" else f"[{term}]")
        for level in encoding.levels
        for term in (encoding.random_names[place] for place in _terms(level))
    ]
    return [*names, TOTAL]


def row_features(predictor: Predictor, table: pa.Table, find: Find) -> pa.Table:
    """The posterior mean of each path down to each level, in the user's units, and the total."""
    fitted, rows = predictor.fitted, predictor.read(table, predictor.options.bad_rows)
    trees = fitted.encoding.hierarchy.trees
    deepest = max(len(tree.levels) for tree in trees)
    found = [find(_cut(rows.design, fitted.encoding, depth)) for depth in range(1, deepest + 1)]
    columns: list[pa.Array] = []
    for number, tree in enumerate(trees):
        for level, matches in zip(tree.levels, found, strict=False):
            known, node = matches[number]
            effects = fitted.random_basis[list(_terms(level))] @ known.mean.take(node, axis=-1)
            columns += map(to_arrow, effects)
    total = np.where(rows.usable, predictor.forecast(rows, lambda _: found[-1]).centre, np.nan)
    return pa.Table.from_arrays([*columns, to_arrow(total)], feature_names(fitted.encoding))


def _terms(level: LevelSpec) -> Iterator[int]:
    return (term for block in level.blocks for term in block)


def _cut(design: Design, encoding: Encoding, depth: int) -> Design:
    """The same rows, with no path longer than this."""
    keys = []
    for tree, columns in zip(encoding.hierarchy.trees, design.keys, strict=True):
        width = tree.widths[min(depth, len(tree.levels))]
        keys.append([*columns[:width], *(pa.nulls(len(c), c.type) for c in columns[width:])])
    return replace(design, keys=keys, depth=np.minimum(design.depth, depth))
