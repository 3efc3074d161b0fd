"""The rules for hierarchy keys: how far down each row's path goes."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.label_hashes import distinct_sketch, hash_labels
from mlh_spark.core.hashing import mix
from mlh_spark.encoding.problems import RowProblem
from mlh_spark.encoding.validator import RowValidator
from mlh_spark.encoding.values import INEXACT_LABEL, Labels, matches, read_labels
from mlh_spark.formula.hierarchy import TreeSpec
from mlh_spark.io.missing import NO_ID

Keys = Mapping[str, Labels]


def read_keys(validator: RowValidator, names: Sequence[str], numeric: Collection[str]) -> Keys:
    """Read key columns. In the `numeric` ones, `NA` and its like are missing."""
    keys = {}
    for name in names:
        labels = read_labels(validator.column(name), validator.conventions)
        if name in numeric:
            labels = labels.without(matches(labels.dictionary, NO_ID))
        validator.reject(labels.rows_where(labels.inexact), name, INEXACT_LABEL)
        keys[name] = labels
    return keys


def leave_out_coarse(validator: RowValidator, keys: Keys) -> None:
    """Leave out the rows that lack any key."""
    coarse = np.logical_or.reduce([labels.codes < 0 for labels in keys.values()])
    problem = RowProblem("unusable", "the hierarchy", "a path that stops early", "--coarse drop")
    validator.flag(coarse & validator.usable, problem)


def count_coarse(validator: RowValidator, keys: Keys, tree: TreeSpec) -> None:
    """Count each row whose path ends early, at the first level that it lacks. Gaps count apart."""
    named = [keys[name].codes >= 0 for name in tree.key_columns]
    advice = "such rows are kept, with no effect of that level; --coarse drop leaves them out"
    for level, start in zip(tree.levels, tree.widths, strict=False):
        if not named[start].all():
            ends = np.logical_and.reduce([*named[:start], *(~below for below in named[start:])])
            problem = RowProblem("odd", f"level {level.name!r}", "no key", advice)
            validator.flag(ends & validator.usable, problem)


def path_depths(validator: RowValidator, keys: Keys, tree: TreeSpec) -> np.ndarray:
    """How many levels each row names. A path ends above the first level that lacks any column."""
    named = [keys[name].codes >= 0 for name in tree.key_columns]
    if all(column.all() for column in named):
        return np.full(validator.size, len(tree.levels), np.int32)
    depth = np.zeros(validator.size, np.int32)
    reached, start = np.ones(validator.size, bool), 0
    for level in tree.levels:
        complete = np.logical_and.reduce(named[start : level.width])
        gap = reached & ~complete & np.logical_or.reduce(named[start:])
        advice = "such a path ends above this level, and the rest of its labels are not used"
        validator.flag(
            gap & validator.usable, RowProblem("odd", f"level {level.name!r}", "a gap", advice)
        )
        reached &= complete
        depth += reached
        start = level.width
    return depth


def path_keys(
    keys: Keys, tree: TreeSpec, depth: np.ndarray, rows: np.ndarray | slice
) -> list[pa.DictionaryArray]:
    """The key columns of some rows, from the top down, null past those rows' `depth`."""
    arrays: list[pa.DictionaryArray] = []
    for number, level in enumerate(tree.levels):
        reached = depth > number
        for name in tree.key_columns[len(arrays) : level.width]:
            arrays.append(keys[name]._replace(codes=keys[name].codes[rows]).array(reached))
    return arrays


def path_sketch(keys: Keys, tree: TreeSpec, rows: np.ndarray | slice) -> np.ndarray:
    """A mergeable sketch of how many distinct paths some rows have in a tree."""
    hashes = np.zeros(1, np.uint64)
    for name in tree.key_columns:
        labels = keys[name].dictionary.cast(pa.string())
        hashes = mix(hashes ^ hash_labels(labels)[keys[name].codes[rows]])
    return distinct_sketch(hashes)
