"""The columns of a text file as scoring gives them back, so that the result can be read again."""

import operator
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.arrow import plain_type
from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.encoding.columns import find_column
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.values import as_numbers
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions

_DECIMAL_COMMA = r"^(\s*[+-]?\d*),(\d+([eE][+-]?\d+)?\s*)$"


@dataclass(frozen=True)
class ReturnedColumns:
    """The model's numbers become floats, and any other decimal comma becomes a point."""

    conventions: Conventions
    numbers: frozenset[str] = frozenset()
    unjudged: frozenset[str] = frozenset()  # those of them that scoring does not read: responses

    @staticmethod
    def of(encoding: Encoding, rows: Frame, *, as_text: bool = False) -> "ReturnedColumns":
        """With `as_text`, for CSV, the numbers keep their spelling."""
        words, schema = rows.conventions.word_columns, rows.schema
        if words is None or as_text:
            return ReturnedColumns(rows.conventions)
        columns = set()
        for name in _read_as_numbers(encoding):
            with suppress(InputError):  # scoring does not need the response
                columns.add(find_column(schema.names, name))
        texts = {name for name in columns if schema.field(name).type == pa.string()}
        numbers = frozenset(texts - words)
        return ReturnedColumns(
            rows.conventions, numbers, numbers - set(encoding.predictor_columns(schema))
        )

    def checked(self, rows: Frame) -> "ReturnedColumns":
        """Keep as text the columns that have a word anywhere, and not only in their first rows."""
        if not self.unjudged:
            return self
        words = rows.select(sorted(self.unjudged)).fold(self._words, operator.or_)
        return replace(self, numbers=self.numbers - (words or set()))

    @property
    def changes_anything(self) -> bool:
        return bool(self.numbers) or self._has_commas

    @property
    def _has_commas(self) -> bool:
        return self.conventions.decimal == "," and self.conventions.word_columns is not None

    def schema(self, source: pa.Schema) -> pa.Schema:
        return pa.schema(f.with_type(pa.float64()) if f.name in self.numbers else f for f in source)

    def __call__(self, table: pa.Table) -> pa.Table:
        for place, field in enumerate(table.schema):
            if field.name in self.numbers:
                table = table.set_column(place, field.name, self._numbers(table, field.name))
            elif self._has_commas and plain_type(field.type) == pa.string():
                text = table[field.name].cast(pa.string())
                text = pc.replace_substring_regex(text, _DECIMAL_COMMA, r"\1.\2")
                table = table.set_column(place, field.name, text)
        return table

    def _numbers(self, table: pa.Table, name: str) -> pa.Array:
        values, missing, stray = as_numbers(table[name], self.conventions)
        if stray.any():
            example = table[name][int(stray.argmax())].as_py()
            raise InputError(
                f"column {name!r} has text such as {example[:80]!r} below rows of numbers; "
                "if it means missing, declare it with --na"
            )
        return to_arrow(values, ~missing)

    def _words(self, table: pa.Table) -> set[str]:
        return {n for n in self.unjudged if as_numbers(table[n], self.conventions).stray.any()}


def _read_as_numbers(encoding: Encoding) -> set[str]:
    """The model's columns, but for those whose spelling matters because they are labels."""
    formula, factors = encoding.spec.parsed, encoding.factors
    numeric = [v.expression for v in formula.variables if v not in factors] + [*formula.offsets]
    labels = {variable.name for variable in factors} - {n for one in numeric for n in one.columns}
    labels.update(formula.grouping_columns, encoding.durations or ())
    if encoding.outcomes is not None:
        labels.update(formula.response_columns)
    return set(encoding.spec.observed_names) - labels
