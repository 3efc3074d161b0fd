"""The rules for covariates and offsets, applied once to each distinct pattern of a table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy
from mlh_spark.arrays.distinct import distinct_rows, rarely_repeats
from mlh_spark.encoding.problems import RowProblem
from mlh_spark.encoding.validator import ColumnReader, RowValidator, subject
from mlh_spark.encoding.values import (
    INEXACT_LABEL,
    NO_NUMBER,
    as_numbers,
    dictionary_codes,
    matches,
    read_labels,
)
from mlh_spark.formula import Formula
from mlh_spark.formula.terms import Variable
from mlh_spark.io.options import Conventions

UNSEEN = -1
UNSEEN_CATEGORY = "a category that the model has not seen"
_UNSEEN_POLICIES: dict[str | None, tuple[Literal["impossible", "unusable", "odd"], str]] = {
    None: ("impossible", ""),
    "fail": ("impossible", "--unseen average scores it as the average category"),
    "average": ("odd", "scored as the average category, with a wider interval"),
    "null": ("unusable", ""),
}


@dataclass(frozen=True)
class Factor:
    """The categories of a variable, as they were at fit."""

    labels: tuple[str, ...]  # the reference first
    numeric: bool  # all are numbers: `NA` is missing, and `0.50` finds `0.5`

    def places(self, labels: pa.Array) -> np.ndarray:
        """Where each canonical label stands among the categories; `UNSEEN` if nowhere."""
        known = strings(self.labels)
        places = to_numpy(pc.index_in(labels, value_set=known), UNSEEN)
        if self.numeric and (places == UNSEEN).any():
            wanted, values = (as_numbers(text, Conventions()).values for text in (labels, known))
            by_value = to_numpy(pc.index_in(to_arrow(wanted), value_set=to_arrow(values)), UNSEEN)
            exact = np.abs(wanted) < 2.0**53
            places = np.where((places == UNSEEN) & exact, by_value, places)
        return places


@dataclass(frozen=True)
class CovariateValues:
    """The u combinations of covariates among n rows. Where few rows agree, each has its own."""

    index: np.ndarray  # (n,) each row's pattern
    values: dict[Variable, np.ndarray]  # (u,) numbers, or the places of categories
    offset: np.ndarray  # (u,)

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, patterns: np.ndarray | slice) -> dict[Variable, np.ndarray]:
        """The variables' values in some of the patterns."""
        return {variable: values[patterns] for variable, values in self.values.items()}

    def occur_in(self, rows: np.ndarray) -> np.ndarray:
        """For each pattern, whether any of the flagged rows has it."""
        return np.bincount(self.index[rows], minlength=len(self)) > 0

    def of_rows(self, rows: np.ndarray) -> "CovariateValues":
        """The patterns of the flagged rows alone."""
        if rows.all():
            return self
        used = self.occur_in(rows)
        return CovariateValues(
            (np.cumsum(used) - 1)[self.index[rows]], self.take(used), self.offset[used]
        )


def read_patterns(
    validator: RowValidator, formula: Formula, factors: Mapping[Variable, Factor], *, exposure: bool
) -> CovariateValues:
    """Read variables and offsets. With `exposure`, an offset may be the logarithm of 0."""
    view, index, size = _distinct(validator, formula.covariate_columns)
    values = {}
    for variable in formula.variables:
        if variable in factors:
            values[variable] = read_categories(view, variable.name, factors[variable])
        elif variable.expression.is_column:
            advice = f"--na declares a missing value, and C({variable.text}) makes categories"
            values[variable] = view.numbers(variable.name, logical=False, advice=advice)
        else:
            values[variable] = view.evaluate(variable.expression)
    offset = np.zeros(size)
    for expression in formula.offsets:
        offset += view.evaluate(expression, allow_log_zero=exposure)
    return CovariateValues(index, values, offset)


def flag_unseen(
    validator: RowValidator,
    patterns: CovariateValues,
    factors: Mapping[Variable, Factor],
    policy: str | None = None,
) -> None:
    """Flag unknown categories. This comes last, as a fit learns none from rows that it left out.

    `policy` is the value of --unseen, where there is that option.
    """
    usable = validator.usable.copy()
    for variable in factors:
        unseen = patterns.values[variable] == UNSEEN
        if unseen.any():
            kind, advice = _UNSEEN_POLICIES[policy]
            problem = RowProblem(kind, subject(variable.name), UNSEEN_CATEGORY, advice)
            validator.flag(unseen[patterns.index] & usable, problem, [variable.name])


def _distinct(
    validator: RowValidator, names: tuple[str, ...]
) -> tuple[ColumnReader, np.ndarray, int]:
    """A view of the distinct patterns, each row's place among them, and their number."""
    if not names or not validator.size:
        return validator.view(), np.zeros(validator.size, np.intp), min(validator.size, 1)
    if any(rarely_repeats(validator.column(name)) for name in names):
        return validator.view(), np.arange(validator.size), validator.size
    columns = [dictionary_codes(validator.column(name)) for name in names]
    first, index = distinct_rows(
        [codes + 1 for codes, _ in columns], [len(dictionary) + 1 for _, dictionary in columns]
    )
    patterns = {
        name: pa.DictionaryArray.from_arrays(
            to_arrow(np.maximum(codes[first], 0), codes[first] >= 0), dictionary, safe=False
        )
        for name, (codes, dictionary) in zip(names, columns, strict=True)
    }
    return ColumnReader(validator, patterns, index), index, len(first)


def read_categories(view: ColumnReader, name: str, factor: Factor) -> np.ndarray:
    """Each value's place among the categories; `UNSEEN` also where it is missing."""
    labels = read_labels(view.column(name), view.validator.conventions)
    if factor.numeric:
        labels = labels.without(matches(labels.dictionary, NO_NUMBER))
    view.validator.leave_out(view.rows(labels.codes < 0), name)
    view.validator.reject(view.rows(labels.rows_where(labels.inexact)), name, INEXACT_LABEL)
    return np.append(factor.places(labels.dictionary), UNSEEN)[labels.codes]
