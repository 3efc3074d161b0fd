"""The rules for hierarchy keys: how far down each row's path goes."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pyarrow as pa

from mlh_spark.encoding.problems import Problem
from mlh_spark.encoding.validator import Sheet
from mlh_spark.encoding.values import INEXACT_LABEL, NO_NUMBER, Labels, matches, read_labels
from mlh_spark.formula.hierarchy import Hierarchy

Keys = Mapping[str, Labels]


def read_keys(sheet: Sheet, names: Sequence[str], numeric: Collection[str]) -> Keys:
    """Read key columns. In the `numeric` ones, `NA` and its like are missing."""
    keys = {}
    for name in names:
        labels = read_labels(sheet.column(name), sheet.conventions)
        if name in numeric:
            labels = labels.without(matches(labels.dictionary, NO_NUMBER))
        sheet.reject(labels.rows_where(labels.inexact), name, INEXACT_LABEL)
        keys[name] = labels
    return keys


def leave_out_coarse(sheet: Sheet, keys: Keys) -> None:
    """Leave out the rows that lack any key."""
    coarse = np.logical_or.reduce([labels.codes < 0 for labels in keys.values()])
    problem = Problem("unusable", "the hierarchy", "a path that stops early", "--coarse drop")
    sheet.flag(coarse & sheet.usable, problem)


def path_depths(sheet: Sheet, keys: Keys, hierarchy: Hierarchy) -> np.ndarray:
    """How many levels each row names. A path ends above the first level that lacks any column."""
    named = [keys[name].codes >= 0 for name in hierarchy.key_columns]
    if all(column.all() for column in named):
        return np.full(sheet.size, len(hierarchy.levels), np.int32)
    depth = np.zeros(sheet.size, np.int32)
    reached, start = np.ones(sheet.size, bool), 0
    for level in hierarchy.levels:
        complete = np.logical_and.reduce(named[start : level.width])
        gap = reached & ~complete & np.logical_or.reduce(named[start:])
        advice = "such a path ends above this level, and the rest of its labels are not used"
        sheet.flag(gap & sheet.usable, Problem("odd", f"level {level.name!r}", "a gap", advice))
        reached &= complete
        depth += reached
        start = level.width
    return depth


def path_keys(
    keys: Keys, hierarchy: Hierarchy, depth: np.ndarray, rows: np.ndarray | slice
) -> list[pa.DictionaryArray]:
    """The key columns of some rows, from the top down, null past each row's depth."""
    arrays: list[pa.DictionaryArray] = []
    for number, level in enumerate(hierarchy.levels):
        reached = depth[rows] > number
        for name in hierarchy.key_columns[len(arrays) : level.width]:
            arrays.append(keys[name]._replace(codes=keys[name].codes[rows]).array(reached))
    return arrays
