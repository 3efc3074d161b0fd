"""Reading one value of a row by the rules that `predict` applies to a column.

Those rules take up to a millisecond a call, so their answers are cached. Ids and measurements are
too many to cache, and the plain ones among them, which the rules leave as they are, skip the call.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy
from mlh_spark.encoding.covariates import UNSEEN, UNSEEN_CATEGORY, Factor, read_categories
from mlh_spark.encoding.durations import as_at_fit
from mlh_spark.encoding.frozen import Encoding, model_columns
from mlh_spark.encoding.keys import read_keys
from mlh_spark.encoding.validator import LARGEST, ColumnReader, RowValidator
from mlh_spark.encoding.values import as_numbers, canonical_label, read_labels
from mlh_spark.errors import InputError
from mlh_spark.formula.expressions import LabelTest
from mlh_spark.io.options import Conventions

T = TypeVar("T")

CACHED_VALUES = 2**14  # for each column
_EXACT = 2.0**53
_DAY = timedelta(days=1)
_INTEGER_TYPES = frozenset([int, np.int64, np.int32])
_NUMBER_TYPES = _INTEGER_TYPES | {float, np.float64, np.float32}
_INTEGER = re.compile(r"-?[0-9]+").fullmatch
_DECIMAL = re.compile(r"-?[0-9]{1,30}(\.[0-9]+)?").fullmatch
_PLAIN_TEXT = re.compile(
    r"(?![-+]?[0-9]*([.,][0-9]*)?([eE][-+]?[0-9]+)?\Z)"  # no number,
    r"(?![-+0-9].*:)"  # time
    r"(?![^0-9]{1,5}\Z)"  # or short word, such as True;
    r"[!-~]([ -~]*[!-~])?"  # and ASCII with no space around it
).fullmatch


class UnusualRow(Exception):
    """The row has an impossible value, or one of no ordinary kind. `predict` must judge it."""


@dataclass(frozen=True)
class ValueReaders:
    """Makes a function for each way in which a column is read. A missing value gives None."""

    encoding: Encoding
    conventions: Conventions

    def unchanged_keys(self, name: str, labels: pa.Array) -> np.ndarray:
        """For each of some labels, whether it reads as itself."""
        if name in (self.encoding.durations or ()):
            return np.zeros(len(labels), bool)
        validator = RowValidator(pa.Table.from_arrays([labels], [name]), self.conventions, None)
        return to_numpy(pc.equal(self._keys(validator, name), labels)) & validator.usable

    def key(self, name: str, unchanged: set[str]) -> Callable[[Any], str | None]:
        by_rule = self._cached(name, lambda view: self._keys(view.validator, name)[0].as_py())
        if name in (self.encoding.durations or ()):
            return by_rule
        numeric, decimal = name in self.encoding.numeric_keys, self.conventions.decimal
        declared = {canonical_label(label, decimal) for label in self.conventions.missing}

        def read(value: Any) -> str | None:
            kind = type(value)
            if kind is not str:
                floating = isinstance(value, float)
                if value is None or (floating and value != value):
                    return None
                if kind in _INTEGER_TYPES or (floating and abs(value) < _EXACT and value % 1 == 0):
                    value = str(int(value))
                elif kind is np.str_:
                    value = str(value)
                else:
                    return by_rule(value)
            if value in unchanged or (is_plain_label(value, numeric) and value not in declared):
                return value
            return by_rule(value)

        return read

    def category(self, name: str, factor: Factor) -> Callable[[Any], int | None]:
        """It gives a category's place, or `UNSEEN`."""
        return self._cached(name, lambda view: int(read_categories(view, name, factor)[0]))

    def label(self, name: str) -> Callable[[Any], str | None]:
        return self._cached(
            name, lambda view: read_labels(view.column(name), self.conventions).array()[0].as_py()
        )

    def label_test(self, test: LabelTest) -> Callable[[Any], float | None]:
        return self._cached(test.column, lambda view: float(view.passes(test)[0]))

    def number(self, name: str, logical: bool) -> Callable[[Any], float | None]:
        """With `logical`, the texts `true` and `false` are numbers, as they are in arithmetic."""
        by_rule = self._cached(name, lambda view: float(view.numbers(name, logical=logical)[0]))
        missing, decimal = self.conventions.missing, self.conventions.decimal
        if name in (self.encoding.durations or ()):
            return lambda value: value / _DAY if type(value) is timedelta else by_rule(value)
        declared = set(as_numbers(strings(missing), Conventions(decimal)).values.tolist())

        def read(value: Any) -> float | None:
            kind = type(value)
            if kind in _NUMBER_TYPES:
                number = value if kind is int else float(value)
                if number != number or number in declared:
                    return None
                if -LARGEST <= number <= LARGEST:
                    return float(number)
            elif kind is str and decimal == "." and not missing and _DECIMAL(value):
                return float(value)
            return by_rule(value)

        return read

    def check_held(self, held: Mapping[str, Any], unseen: str) -> None:
        """Refuse a value of --set with which no row could be scored."""
        table = one_row(dict.fromkeys(self.encoding.spec.predictor_names) | dict(held))
        self.encoding.predictor_columns(table.schema)
        self.encoding.predictors(table, self.conventions)
        for variable, factor in self.encoding.factors.items():
            name, value = variable.name, held.get(variable.name)
            if unseen != "average" and self.category(name, factor)(value) == UNSEEN:
                raise InputError(f"--set gives {name!r} {value!r}, {UNSEEN_CATEGORY}")

    def _keys(self, validator: RowValidator, name: str) -> pa.Array:
        labels = read_keys(validator, [name], self.encoding.numeric_keys)[name]
        return labels.array().cast(pa.string())

    def _cached(self, name: str, rule: Callable[[ColumnReader], T]) -> Callable[[Any], T | None]:
        @lru_cache(CACHED_VALUES, typed=True)  # 1 and True are equal, but are different labels
        def read(value: Any) -> T | None:
            try:
                table = one_row({name: value})
                model_columns([name], table.schema)
                table = as_at_fit(table, self.conventions, [name], self.encoding.durations)
                validator = RowValidator(table, self.conventions, None)
                found = rule(validator.view())
            except InputError:
                raise UnusualRow from None
            if validator.impossible[0]:
                raise UnusualRow
            return found if validator.usable[0] else None

        return read


def is_plain_label(text: str, numeric: bool) -> bool:
    """True only of texts that read as themselves. Among `numeric` keys a word may mean missing."""
    return bool(_INTEGER(text) or (not numeric and _PLAIN_TEXT(text)))


def one_row(values: Mapping[str, Any]) -> pa.Table:
    """The values in the types that they would have in a pandas frame."""
    return pa.Table.from_arrays([_column(value) for value in values.values()], list(values))


def _column(value: Any) -> pa.Array | pa.ChunkedArray:
    """The common types are spared the import of pandas."""
    if value is None or type(value) is str:
        return pa.nulls(1, pa.string()) if value is None else strings([value])
    if type(value) in (bool, float) or (type(value) is int and abs(value) < _EXACT):
        return to_arrow(np.array([value]))

    import pandas as pd

    from mlh_spark.engines.pandas_frames import to_table

    return to_table(pd.DataFrame({"value": pd.Series([value], dtype=object)})).column(0)
