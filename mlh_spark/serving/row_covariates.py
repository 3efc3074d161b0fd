"""The covariates and offsets of rows that come as dicts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlh_spark.encoding.covariates import CovariateValues
from mlh_spark.encoding.validator import LARGEST
from mlh_spark.formula.expressions import Expression, LabelTest
from mlh_spark.formula.terms import Variable
from mlh_spark.serving.node_lookup import Row
from mlh_spark.serving.readers import UnusualRow, ValueReaders

Reader = Callable[[Any], Any]


class NumberReader(NamedTuple):
    """A numeric variable or an offset. Its value is None, or NaN, where a column is missing."""

    expression: Expression
    inputs: list[tuple[str | LabelTest, str, Reader]]  # each with its column
    lowest: float  # −∞ for an offset that may be the logarithm of 0

    @staticmethod
    def of(
        expression: Expression, readers: ValueReaders, logical: bool, exposure: bool = False
    ) -> "NumberReader":
        inputs: list[tuple[str | LabelTest, str, Reader]] = [
            (part, part, readers.number(part, logical))
            if isinstance(part, str)
            else (part, part.column, readers.label_test(part))
            for part in expression.inputs
        ]
        return NumberReader(expression, inputs, -np.inf if exposure else -LARGEST)

    def function(self) -> Callable[[Row], float | None]:
        """What reads one row."""
        (expression, inputs, lowest), (_, name, first) = self, self.inputs[0]
        if expression.is_column:
            return lambda row: first(row[name])

        def evaluate(row: Row) -> float | None:
            columns = {part: read(row[column]) for part, column, read in inputs}
            if None in columns.values():
                return None
            value = float(expression.evaluate(columns))
            if not (-LARGEST <= value <= LARGEST or value == lowest):
                raise UnusualRow
            return value

        return evaluate

    def read_many(self, rows: Sequence[Row]) -> np.ndarray:
        columns = {part: _read_column(rows, name, read) for part, name, read in self.inputs}
        missing = np.isnan(list(columns.values())).any(axis=0)
        values = self.expression.evaluate(columns)
        if not (missing | (np.abs(values) <= LARGEST) | (values == self.lowest)).all():
            raise UnusualRow
        return np.where(missing, np.nan, values)


class RowCovariates:
    def __init__(self, readers: ValueReaders) -> None:
        encoding = readers.encoding
        formula, self.factors = encoding.spec.parsed, list(encoding.factors)
        self.categories = [
            (variable.name, readers.category(variable.name, factor))
            for variable, factor in encoding.factors.items()
        ]
        self._numbers = {
            v: NumberReader.of(v.expression, readers, logical=not v.expression.is_column)
            for v in formula.variables
            if v not in encoding.factors
        }
        self._offsets = [
            NumberReader.of(offset, readers, True, encoding.has_exposure)
            for offset in formula.offsets
        ]
        self.has_numbers = bool(self._numbers or self._offsets)
        self._variables = [(read.function(), v.curve) for v, read in self._numbers.items()]
        self._offset_functions = [offset.function() for offset in self._offsets]
        self.slots = number_slots(list(self._numbers))

    def numbers(self, row: Row) -> tuple[list[float], float] | None:
        """The numbers of `slots`, and the offset; None if any is missing."""
        numbers: list[Any] = []
        for read, curve in self._variables:
            value = read(row)
            if curve is None or value is None:
                numbers.append(value)
            else:
                numbers += curve.at(value)
        offsets: list[Any] = [read(row) for read in self._offset_functions]
        return None if None in numbers or None in offsets else (numbers, sum(offsets))

    def read_many(self, rows: Sequence[Row]) -> tuple[CovariateValues, np.ndarray]:
        """A pattern for each row, and which rows lack nothing. The others hold zeros."""
        values = {variable: read.read_many(rows) for variable, read in self._numbers.items()}
        for variable, (name, read) in zip(self.factors, self.categories, strict=True):
            values[variable] = _read_column(rows, name, read)
        offset = sum((read.read_many(rows) for read in self._offsets), np.zeros(len(rows)))
        usable = np.isnan([offset, *values.values()]).sum(axis=0) == 0
        values = {variable: np.where(usable, column, 0) for variable, column in values.items()}
        values |= {variable: values[variable].astype(int) for variable in self.factors}
        return CovariateValues(np.arange(len(rows)), values, np.where(usable, offset, 0)), usable


def number_slots(variables: Sequence[Variable]) -> dict[tuple[Variable, int | None], int]:
    """A place in one list for each numeric part of a design column; a curve has several."""
    parts = [
        (variable, place)
        for variable in variables
        for place in (range(variable.basis.width) if variable.basis else [None])
    ]
    return {part: slot for slot, part in enumerate(parts)}


def _read_column(rows: Sequence[Row], name: str, read: Reader) -> np.ndarray:
    return np.array([read(row[name]) for row in rows], float)
