"""Reading a window: stored counts for the days that are unchanged, and the log for the others."""

import logging
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_numpy
from mlh_spark.encoding.frame import COUNT, Frame
from mlh_spark.engines.file_frames import describe_contents, file_set
from mlh_spark.engines.local.threads import map_ahead
from mlh_spark.engines.sources import engine_name
from mlh_spark.engines.stored_tallies import in_memory, memory_budget, on_executors
from mlh_spark.errors import InputError
from mlh_spark.ops.count_store import CountStore, key_of
from mlh_spark.ops.date_column import DateColumn
from mlh_spark.ops.day_counts import ColumnChoice, DayCounts
from mlh_spark.ops.log_layout import LogLayout, find_layout
from mlh_spark.ops.window import count_days, day_numbers, on_days

log = logging.getLogger(__name__)

MIN_COLLAPSE = 2  # input rows a cell; with fewer, a day's counts are another copy of its rows


class Window(NamedTuple):
    rows: Frame | None  # a tally with the column `DAY`; None if the log has none of the days
    warnings: list[str]
    read: Sequence[date] = ()  # from the log
    reused: Sequence[date] = ()
    save: Callable[[], None] = lambda: None  # adds the days that were read to the store


@dataclass(frozen=True)
class CountOptions:
    store: CountStore | None = None  # None to read the log alone
    always: bool = False  # store the days that do not collapse too
    on_driver: bool = True  # on Spark, hold counts on the driver if they fit its budget


@contextmanager
def read_window(
    frame: Frame,
    dates: DateColumn,
    days: list[date],
    columns_of: ColumnChoice,
    options: CountOptions = CountOptions(),
) -> Iterator[Window]:
    """Where the days are folders, no file of another day is opened, not even for its columns."""
    layout = find_layout(frame, dates, days, options.store)
    if not layout.days:
        yield Window(None, layout.warnings, save=layout.save)
        return
    with ExitStack() as stack:
        reader = _WindowReader(frame, layout, dates, columns_of, options, stack)
        window = None
        if stored := reader.stored():
            try:
                window = reader.read(stored)
            except InputError as error:  # if the log is at fault, reading all of it says so too
                log.info("the stored counts are not used, because %s", error)
        yield window or reader.read({})


@dataclass(frozen=True)
class _WindowReader:
    frame: Frame
    layout: LogLayout
    dates: DateColumn
    columns_of: ColumnChoice
    options: CountOptions
    stack: ExitStack

    @cached_property
    def keys(self) -> dict[date, str]:
        """Taken before any row is read, so that a file which changes meanwhile is read again."""
        if self.options.store is None or not self.layout.prunes:
            return {}
        found = {day: describe_contents(self.layout.open([day])) for day in self.layout.days}
        reading = self.dates.name, self.layout.order
        return {day: key_of(reading, files) for day, files in found.items() if files is not None}

    @cached_property
    def room(self) -> int:
        in_process = self.options.on_driver or engine_name(self.frame) == "local"
        return memory_budget(self.frame) if in_process else 0

    def stored(self) -> dict[date, DayCounts]:
        """If all days are stored the newest is left out: the log must say what columns it has."""
        found, size = {}, 0
        for day, key in self.keys.items():
            assert self.options.store is not None
            if file := next(self.options.store.find(day, key), None):
                counts = DayCounts.decode(*file)
                size += counts.nbytes
                found[day] = counts if size < self.room else replace(counts, content=None)
        if len(found) == len(self.layout.days):
            found.popitem()
        return found

    def read(self, stored: dict[date, DayCounts]) -> Window:
        days = [day for day in self.layout.days if day not in stored]
        source = self.layout.open(days)
        if not all(counts.agrees_with(source, self.columns_of) for counts in stored.values()):
            raise InputError("they have other columns, types or decimal marks than this run needs")
        if stored:
            log.info("reusing the counts of %d day(s), and reading %d", len(stored), len(days))
        room = self.room - sum(counts.nbytes for counts in stored.values())
        names = self.columns_of(source.schema)
        new, table = count_days(source, names, self.dates.name, self.layout, days, room, self.stack)
        older_notes = next((counts.notes for counts in stored.values() if counts.notes), [])
        notes = list(dict.fromkeys([*source.notes, *older_notes]))
        if table is not None:
            new = in_memory(new, [table], notes)
            rows = in_memory(new, [*map_ahead(DayCounts.table, stored.values()), table], notes)
        elif stored:
            assert self.options.store is not None
            files = [(self.options.store.uri(each.name), each.schema) for each in stored.values()]
            rows = on_executors(new, files, notes)
            self.stack.callback(rows.release)
        else:
            rows = new
        save = partial(self._save, source, new, stored)
        return Window(rows, self.layout.warnings, days, list(stored), save)

    def _save(self, source: Frame, new: Frame, stored: dict[date, DayCounts]) -> None:
        if (store := self.options.store) is None or not self.keys:
            return
        for counts in stored.values():
            store.keep(counts.name)
        self.layout.save()
        guessed, budget = bool(_file_notes(source)), memory_budget(self.frame)
        for day in self._worth_keeping(new):
            if (table := on_days(new, [day]).collect(budget)) is None:
                log.info("the counts of %s exceed the driver's budget, and are not kept", day)
            else:
                notes = self._notes_of(day) if guessed else []
                store.add(day, self.keys[day], DayCounts.encode(table, source, notes))

    def _worth_keeping(self, new: Frame) -> list[date]:
        sizes: Counter[tuple[date, str]] = new.fold(_sizes, operator.add) or Counter()
        days = [day for day in self.keys if sizes[day, "cells"]]
        if self.options.always:
            return days
        kept = [day for day in days if sizes[day, "rows"] >= MIN_COLLAPSE * sizes[day, "cells"]]
        if len(kept) < len(days):
            log.info(
                "the rows of %d day(s) collapse too little for their counts to be kept; "
                "--daily-counts always keeps them anyway",
                len(days) - len(kept),
            )
        return kept

    def _notes_of(self, day: date) -> list[str]:
        try:
            return _file_notes(self.layout.open([day]))
        except InputError:  # its files can be read only with others
            return []


def _file_notes(source: Frame) -> list[str]:
    """The notes on the files' contents. Those on the listing are made anew by every run."""
    files = file_set(source)
    return [note for note in source.notes if files and note not in files.listing_notes]


def _sizes(table: pa.Table) -> Counter[tuple[date, str]]:
    numbers, counts = day_numbers(table), to_numpy(table[COUNT].combine_chunks())
    first, sizes = int(numbers.min()), Counter[tuple[date, str]]()
    cells, rows = np.bincount(numbers - first), np.bincount(numbers - first, counts)
    for place in np.flatnonzero(cells).tolist():
        day = date.fromordinal(first + place)
        sizes[day, "cells"], sizes[day, "rows"] = int(cells[place]), int(rows[place])
    return sizes
