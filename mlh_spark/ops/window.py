"""The rows of a window of days, read once and counted by day and cell."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import source_columns
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.encoding.validator import RowValidator, subject
from mlh_spark.io.options import Conventions
from mlh_spark.ops.dates import SPELLINGS, Dated, choose_order, readings

DAY = "__mlh_day"  # int32, as `date.toordinal` gives it


class Window(NamedTuple):
    rows: Frame | None  # a tally with the column `DAY`; None if no folder is in the window
    warnings: list[str]


class Spellings(NamedTuple):
    """What a date column holds."""

    dates: frozenset[str] = frozenset()
    problems: RowProblems = RowProblems()

    def merge(self, other: "Spellings") -> "Spellings":
        return Spellings(self.dates | other.dates, self.problems.merge(other.problems))


@dataclass(frozen=True)
class DateColumn:
    name: str
    order: str | None = None  # None to find it from the dates
    bad_rows: str = "fail"

    def spellings(self, conventions: Conventions, table: pa.Table) -> Spellings:
        validator = RowValidator(table, conventions, weights=None)
        dated = Dated.of(validator.column(self.name), conventions)
        occurs = np.bincount(dated.codes + 1, minlength=len(dated.texts) + 1)[1:] > 0
        valid = np.array([bool(readings(text)) for text in dated.texts], bool)
        validator.leave_out(dated.codes < 0, self.name)
        validator.reject(np.append(~valid, False)[dated.codes], self.name, "no date", SPELLINGS)
        return Spellings(frozenset(compress(dated.texts, valid & occurs)), validator.problems)

    def judge(self, found: Spellings) -> str:
        """The order of the dates' parts, if they can all be read."""
        found.problems.check(self.bad_rows)
        return choose_order(found.dates, self.order, subject(self.name))


@contextmanager
def read_window(
    frame: Frame,
    dates: DateColumn,
    days: Sequence[date],
    columns_of: Callable[[pa.Schema], list[str]],
) -> Iterator[Window]:
    """Where the days are folders, no file of another day is opened, not even for its columns."""
    folders = frame.partition_values(dates.name)
    if folders is None:
        column = source_columns([dates.name], frame.schema)
        inspection = partial(dates.spellings, frame.conventions)
        found = frame.select(column).fold(inspection, Spellings.merge) or Spellings()
        order = dates.judge(found)
    else:
        found = dates.spellings(Conventions(), pa.table({dates.name: strings(folders)}))
        order = dates.judge(found)
        inside = _among(Dated.of(strings(folders), Conventions()).days(order), days)
        if not inside.any():
            yield Window(None, found.problems.warnings())
            return
        frame = frame.keep_partitions(dates.name, list(compress(folders, inside)))

    column, names = source_columns([dates.name], frame.schema), columns_of(frame.schema)
    add_day = partial(_with_day, column[0], order, frame.conventions, days)
    with ExitStack() as stack:
        if folders is None:
            rows = frame.select([*names, *column])
        else:  # few values, so the engine can count the raw rows itself
            rows = frame.tally([*names, *column])
            stack.callback(rows.release)
        rows = rows.map(add_day, rows.schema.append(pa.field(DAY, pa.int32())))
        if folders is None:
            rows = rows.tally([*names, DAY])
            stack.callback(rows.release)
        yield Window(rows, found.problems.warnings())


def day_numbers(table: pa.Table) -> np.ndarray:
    return to_numpy(table[DAY].combine_chunks())


def on_days(rows: Frame, days: Sequence[date]) -> Frame:
    return rows.map(partial(_keep_days, days), rows.schema)


def _among(numbers: np.ndarray, days: Sequence[date]) -> np.ndarray:
    return np.isin(numbers, [day.toordinal() for day in days])


def _keep_days(days: Sequence[date], table: pa.Table) -> pa.Table:
    keep = _among(day_numbers(table), days)
    return table if keep.all() else table.filter(to_arrow(keep))


def _with_day(
    name: str, order: str, conventions: Conventions, days: Sequence[date], table: pa.Table
) -> pa.Table:
    numbers = Dated.of(table[name], conventions).days(order)
    return _keep_days(days, table.append_column(DAY, to_arrow(numbers)))
