"""The log's date column: what it holds, and the order of its dates' parts."""

from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import source_columns
from mlh_spark.encoding.problems import Occurrences, RowProblem, RowProblems
from mlh_spark.encoding.validator import RowValidator, subject
from mlh_spark.io.options import Conventions
from mlh_spark.ops.dates import SPELLINGS, Dated, choose_order, readings

_SHIFTS = 1 << 32  # more than the days that a timestamp can be from 1970


class Spellings(NamedTuple):
    """The distinct dates of some rows, each as a text and the days to add to it."""

    dates: frozenset[tuple[str, int]] = frozenset()
    problems: RowProblems = RowProblems()

    def merge(self, other: "Spellings") -> "Spellings":
        return Spellings(self.dates | other.dates, self.problems.merge(other.problems))

    def among(self, days: list[date], order: str) -> list[date]:
        """Those of the `days` that occur."""
        numbers = {readings(text)[order] + shift for text, shift in self.dates}
        return [day for day in days if day.toordinal() in numbers]

    def to_json(self) -> list[Any]:
        return [sorted(self.dates), sorted(self.problems.found.items())]

    @staticmethod
    def from_json(stored: list[Any]) -> "Spellings":
        dates, problems = stored
        found = {RowProblem(*problem): Occurrences(*rows) for problem, rows in problems}
        return Spellings(frozenset((text, shift) for text, shift in dates), RowProblems(found))


@dataclass(frozen=True)
class DateColumn:
    name: str
    order: str | None = None  # None to find it from the dates
    bad_rows: str = "fail"

    def scan(self, frame: Frame) -> Spellings:
        """Read the column of all rows."""
        column = frame.select(source_columns([self.name], frame.schema))
        return (
            column.fold(partial(self.spellings, frame.conventions), Spellings.merge) or Spellings()
        )

    def spellings(self, conventions: Conventions, table: pa.Table) -> Spellings:
        validator = RowValidator(table, conventions, weights=None)
        dated = Dated.of(validator.column(self.name), conventions)
        valid = np.array([*(bool(readings(text)) for text in dated.texts), False])[dated.codes]
        validator.leave_out(dated.codes < 0, self.name)
        validator.reject(~valid & (dated.codes >= 0), self.name, "no date", SPELLINGS)
        pairs = dated.codes[valid].astype(np.int64) * _SHIFTS + dated.shift[valid] + _SHIFTS // 2
        distinct = (divmod(pair, _SHIFTS) for pair in to_numpy(to_arrow(pairs).unique()).tolist())
        dates = frozenset((dated.texts[code], shift - _SHIFTS // 2) for code, shift in distinct)
        return Spellings(dates, validator.problems)

    def judge(self, found: Spellings) -> str:
        """The order of the dates' parts, if they can all be read."""
        found.problems.check(self.bad_rows)
        return choose_order({text for text, _ in found.dates}, self.order, subject(self.name))
