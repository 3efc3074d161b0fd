"""One table while it is read: which of its rows cannot be used, and why."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy
from mlh_spark.encoding.columns import find_column
from mlh_spark.encoding.frame import COUNT
from mlh_spark.encoding.problems import Occurrences, RowProblem, RowProblems
from mlh_spark.encoding.values import (
    INEXACT_LABEL,
    NO_NUMBER,
    Column,
    as_numbers,
    canonical_label,
    looks_like_numbers,
    matches,
    read_labels,
)
from mlh_spark.formula.constants import is_frozen
from mlh_spark.formula.expressions import Expression, LabelTest
from mlh_spark.io.options import Conventions

PLAIN_NUMBERS = "save the numbers without units, brackets or thousands separators"
LARGEST = 1e100  # beyond this, sums of squares overflow
MISSING = "a missing value"


class RowValidator:
    """The columns of a table by the user's names for them, and the flags raised on its rows."""

    def __init__(self, table: pa.Table, conventions: Conventions, weights: str | None) -> None:
        self.table = table
        self.conventions = conventions
        self.size: int = table.num_rows
        self.count = np.ones(self.size, np.int64)
        if COUNT in table.column_names and self.size:
            self.count = to_numpy(pa.concat_arrays(table[COUNT].chunks))
        self.present = np.ones(self.size, bool)  # a row of weight 0 is no row, and has no problems
        self.usable = np.ones(self.size, bool)
        self.impossible = np.zeros(self.size, bool)
        self._found: dict[RowProblem, Occurrences] = {}
        self.weights = None if weights is None else self._read_weights(weights)
        self.precision: np.ndarray | None = None  # see `read_precision`

    @property
    def problems(self) -> RowProblems:
        return RowProblems(self._found)

    def column(self, name: str) -> Column:
        return self.table[find_column(self.table.column_names, name)]

    def flag(self, rows: np.ndarray, problem: RowProblem, examples: Sequence[str] = ()) -> None:
        """Record a problem of these rows, with an example from the columns `examples`."""
        if not rows.any() or not (rows := rows & self.present).any():
            return
        example = self._example(rows, examples) if examples else None
        self._found[problem] = Occurrences(int(self.count[rows].sum()), example)
        if problem.kind != "odd":
            self.usable &= ~rows
        if problem.kind == "impossible":
            self.impossible |= rows

    def reject(
        self,
        rows: np.ndarray,
        source: Expression | str,
        reason: str,
        advice: str = "",
        misread: bool = False,
    ) -> None:
        """Flag impossible values of a column or an expression."""
        columns = (source,) if isinstance(source, str) else source.columns
        self.flag(rows, RowProblem("impossible", subject(source), reason, advice, misread), columns)

    def leave_out(self, rows: np.ndarray, source: Expression | str, reason: str = MISSING) -> None:
        self.flag(rows, RowProblem("unusable", subject(source), reason))

    def view(self) -> "ColumnReader":
        """The rows themselves, to read numbers from."""
        return ColumnReader(self, {}, None)

    def read_precision(self, name: str) -> None:
        """Keep this column as `precision`. A row whose variance is infinite says nothing."""
        values = self.precision = self.view().numbers(name, logical=True)
        self.reject(values < 0, name, "a negative precision")
        self.leave_out((values >= 0) & (values < 1 / LARGEST), name, "a precision of 0")

    def _read_weights(self, name: str) -> np.ndarray:
        weights = self.view().numbers(name, logical=True)
        self.reject(weights < 0, name, "a negative weight")
        self.present = weights != 0
        self.usable &= self.present
        return weights

    def _example(self, rows: np.ndarray, names: Sequence[str]) -> str | None:
        chosen = to_arrow(rows)
        texts = [
            read_labels(self.column(name).filter(chosen), self.conventions)
            .array()
            .cast(pa.string())
            for name in names
        ]
        return pc.min(pc.binary_join_element_wise(*texts, strings([", "])[0])).as_py()


class ColumnReader:
    """A table's rows, or their distinct patterns. Flags raised on a pattern reach all its rows."""

    def __init__(
        self, validator: RowValidator, patterns: Mapping[str, Column], index: np.ndarray | None
    ) -> None:
        self.validator = validator
        self._patterns = patterns
        self._index = index

    def column(self, name: str) -> Column:
        return self.validator.column(name) if self._index is None else self._patterns[name]

    def rows(self, flags: np.ndarray) -> np.ndarray:
        """Flags of this view as flags of the table's rows."""
        if self._index is None:
            return flags
        return flags[self._index] if flags.any() else np.zeros(self.validator.size, bool)

    def numbers(self, name: str, *, logical: bool, advice: str = "") -> np.ndarray:
        """A column's numbers; NaN where it was flagged."""
        validator = self.validator
        values, missing, stray = as_numbers(
            self.column(name), validator.conventions, logical=logical
        )
        infinite = np.abs(values) > LARGEST
        validator.leave_out(self.rows(missing), name)
        if stray.any():
            formatted = stray & looks_like_numbers(self.column(name))
            plainly = "; ".join(filter(None, [PLAIN_NUMBERS, advice]))
            validator.reject(self.rows(formatted), name, "text in place of a number", plainly)
            validator.reject(
                self.rows(stray & ~formatted), name, "text in place of a number", advice
            )
        validator.reject(self.rows(infinite), name, "an infinite or enormous value")
        return np.where(infinite, np.nan, values) if infinite.any() else values

    def passes(self, test: LabelTest) -> np.ndarray:
        """1 or 0; NaN where the label is missing. Beside labels that are numbers, `NA` is too."""
        validator = self.validator
        labels = read_labels(self.column(test.column), validator.conventions)
        wanted, numeric = compared_labels(test, validator.conventions)
        if numeric:
            labels = labels.without(matches(labels.dictionary, NO_NUMBER))
        validator.leave_out(self.rows(labels.codes < 0), test.column)
        validator.reject(self.rows(labels.rows_where(labels.inexact)), test.column, INEXACT_LABEL)
        found = to_numpy(pc.is_in(labels.dictionary, value_set=wanted))
        return np.append(found != test.negated, np.nan)[labels.codes]

    def evaluate(self, expression: Expression, *, allow_log_zero: bool = False) -> np.ndarray:
        """An expression's values; NaN where it or one of its columns was flagged.

        Until a fit has frozen the expression's curves, only its columns are judged, and it is 0.
        """
        columns = {
            part: self.numbers(part, logical=True) if isinstance(part, str) else self.passes(part)
            for part in expression.inputs
        }
        if expression.is_column:
            return expression.evaluate(columns)
        flagged = np.logical_or.reduce([np.isnan(column) for column in columns.values()])
        if not is_frozen(expression.node):
            return np.where(flagged, np.nan, 0.0)
        values = expression.evaluate(columns)
        undefined = ~(np.abs(values) <= LARGEST)
        if allow_log_zero:
            undefined &= values != -np.inf
        self.validator.reject(self.rows(undefined & ~flagged), expression, "no finite value")
        return np.where(undefined | flagged, np.nan, values)


def compared_labels(test: LabelTest, conventions: Conventions) -> tuple[pa.Array, bool]:
    """A test's labels as a column would have them, and whether all are numbers."""
    wanted = strings([canonical_label(label, conventions.decimal) for label in test.labels])
    return wanted, not np.isnan(as_numbers(wanted, Conventions()).values).any()


def subject(source: Expression | str) -> str:
    """How a message names a column or an expression."""
    if isinstance(source, str):
        return f"column {source!r}"
    if source.is_column:
        return subject(source.name)
    return f"{source.name} of column{'s' * (len(source.columns) > 1)} " + ", ".join(
        map(repr, source.columns)
    )
