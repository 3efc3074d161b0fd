"""From a frame to checked rows: the counts, and each row's table, subpopulation and design."""

from collections.abc import Sequence

import numpy as np

from mlh_spark.arrays.distinct import distinct_rows
from mlh_spark.contingency.analysis import TableRows
from mlh_spark.encoding.columns import find_column, listing
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.in_memory import UsableRows, backticked, read_in_memory, usable_rows
from mlh_spark.encoding.problems import RowProblem
from mlh_spark.encoding.responses import read_responses
from mlh_spark.encoding.specification import Specification
from mlh_spark.encoding.validator import RowValidator
from mlh_spark.errors import InputError
from mlh_spark.formula import parse_formula

MIN_ROWS = 3
"""A subpopulation with fewer rows cannot have a level-1 variance of its own."""


def read_tables(frame: Frame, counts: Sequence[str], formula: str, bad_rows: str) -> TableRows:
    """Apply the input rules of `mlh fit`, and refuse rows with no individuals."""
    _check_formula(formula)
    categories = [find_column(frame.schema.names, name) for name in counts]
    if len(set(categories)) < max(2, len(categories)):
        raise InputError(
            "--counts needs two or more different columns, one for each response category, "
            f"not {listing(categories)}"
        )
    spec = Specification(f"{backticked(categories[0])} {formula}", "poisson", bad_rows=bad_rows)
    in_memory = read_in_memory(frame, spec, categories)
    validator, keys = in_memory.reading.validator, in_memory.reading.keys
    values = _counts(validator, categories)
    for name, labels in keys.items():
        validator.leave_out(labels.codes < 0, name)

    usable = usable_rows(in_memory)
    for name, total in zip(categories, values[usable.rows].sum(0), strict=True):
        if not total:
            raise InputError(f"column {name!r} is 0 in every row; leave it out of --counts")
    codes = [labels.codes[usable.rows] for labels in keys.values()]
    first, table = distinct_rows(codes, [len(labels.dictionary) for labels in keys.values()])
    subpopulation, names, warnings = _subpopulations(usable, first[table])
    encoding = usable.encoding
    if not encoding.random_names:
        raise InputError("the random term has a factor of one category; leave it out")
    return TableRows(
        formula=formula,
        counts=values[usable.rows],
        categories=categories,
        table=table,
        table_name=encoding.levels[0].name,
        subpopulation=subpopulation,
        subpopulation_names=names,
        fixed=usable.design(encoding.fixed_columns),
        fixed_names=encoding.fixed_names,
        random=usable.design(encoding.hierarchy.columns),
        random_names=encoding.random_names,
        blocks=encoding.levels[0].blocks,
        warnings=usable.warnings + warnings,
    )


def _check_formula(text: str) -> None:
    formula, example = parse_formula(text), "as in ~ x + (0 + x | table)"
    if formula.response:
        raise InputError(f"--counts gives the response, so the formula starts with ~, {example}")
    if not formula.groupings:
        raise InputError(f"the formula {text!r} has no random term; name the tables, {example}")
    if len(formula.groupings) > 1:
        found = listing([":".join(grouping) for grouping in formula.groupings])
        raise InputError(
            f"tables have one level of random effects, and the formula has {found}; keep one, "
            f"{example}, or use `mlh fit`"
        )
    if formula.offsets:
        raise InputError("a model of tables takes no offset(); use `mlh fit`")


def _counts(validator: RowValidator, categories: Sequence[str]) -> np.ndarray:
    specs = [Specification(f"{backticked(name)} ~ 1", "poisson") for name in categories]
    counts = np.column_stack([read_responses(validator, spec, None).response for spec in specs])
    empty = counts.sum(1) == 0
    if empty.any():
        advice = f"the first is row {empty.argmax() + 1:,} of the data"
        validator.flag(
            empty, RowProblem("impossible", "the input", "an empty row, all counts 0,", advice)
        )
    return counts


def _subpopulations(
    usable: UsableRows, first_of_table: np.ndarray
) -> tuple[np.ndarray, list[str], list[str]]:
    """Codes, names and warnings. A subpopulation is a combination of the covariates that vary
    within tables; those that describe a whole table do not count.
    """
    varying = {v: x for v, x in usable.values.items() if (x != x[first_of_table]).any()}
    if not varying:
        return np.zeros(len(usable.rows), int), ["all rows"], []
    ranks = [np.unique(values, return_inverse=True)[1] for values in varying.values()]
    example, codes = distinct_rows(ranks, [rank.max() + 1 for rank in ranks])
    sizes, largest_table = np.bincount(codes), np.bincount(first_of_table).max()
    shared = (sizes >= MIN_ROWS) & (len(sizes) <= 3 * largest_table)
    if not shared.all() and sizes[~shared].sum() < MIN_ROWS:
        shared[np.where(shared, sizes, sizes.max() + 1).argmin()] = False

    categories = usable.encoding.categories
    names = [
        " ".join(
            f"{v.name}={categories[v][x[row]] if v in categories else format(x[row], '.12g')}"
            for v, x in varying.items()
        )
        for row in example[shared]
    ]
    if shared.all():
        return codes, names, []
    warning = (
        f"{np.sum(~shared):,} combinations of {listing([v.name for v in varying])} recur in too "
        "few tables to have a level-1 variance each, so they share one"
    )
    pooled = np.where(shared, np.cumsum(shared) - 1, len(names))
    return pooled[codes], [*names, "other rows" if names else "all rows"], [warning]
