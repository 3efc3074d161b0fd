"""Where a log keeps each day's rows: in folders, in some of its files, or anywhere."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import reduce
from typing import NamedTuple

import pyarrow as pa

from mlh_spark.arrays.buffers import strings
from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.file_frames import describe_file, describe_reading, file_set, with_files
from mlh_spark.engines.sources import engine_name
from mlh_spark.errors import InputError
from mlh_spark.io.listing import DataFile
from mlh_spark.io.options import Conventions
from mlh_spark.ops.count_store import CountStore, key_of
from mlh_spark.ops.date_column import DateColumn, Spellings
from mlh_spark.ops.dates import Dated

log = logging.getLogger(__name__)

INDEX = "dates"
MOST_SCANS = {"local": 1000, "spark": 4}  # of new files' dates; on Spark each is a job


@dataclass(frozen=True)
class LogLayout:
    days: list[date]  # those of the window that the log has
    order: str  # of the dates' parts
    warnings: list[str]
    open: Callable[[Sequence[date]], Frame]  # it has these days' rows, and may have others
    prunes: bool = True  # False if `open` gives the whole log
    one_folder_a_day: bool = False
    save: Callable[[], None] = lambda: None  # adds what was learned to the store


class _Scanned(NamedTuple):
    """Some files, and the dates that they hold between them."""

    files: list[DataFile]
    found: Spellings


def find_layout(
    frame: Frame, dates: DateColumn, days: list[date], store: CountStore | None
) -> LogLayout:
    """Where the days are folders, no file is opened. Otherwise only those new to `store` are."""
    if (folders := frame.partition_values(dates.name)) is not None:
        return _in_folders(frame, dates, days, folders)
    if store is not None and file_set(frame) is not None:
        try:
            scanned, save = _scan_new_files(frame, dates, store)
        except InputError as error:  # as when only some of the files have the column
            log.info("the files are read together, because by themselves %s", error)
        else:
            return _in_files(frame, dates, days, scanned, save)
    found = dates.scan(frame)
    order = dates.judge(found)
    present = found.among(days, order)
    return LogLayout(present, order, found.problems.warnings(), lambda _: frame, prunes=False)


def _in_folders(frame: Frame, dates: DateColumn, days: list[date], folders: list[str]) -> LogLayout:
    found = dates.spellings(Conventions(), pa.table({dates.name: strings(folders)}))
    order = dates.judge(found)
    numbers = Dated.of(strings(folders), Conventions()).days(order).tolist()

    def of_days(wanted: Sequence[date]) -> list[str]:
        ordinals = {day.toordinal() for day in wanted}
        return [name for name, number in zip(folders, numbers, strict=True) if number in ordinals]

    present = found.among(days, order)
    if present and file_set(frame):  # once, since the whole log may have many files
        frame = frame.keep_partitions(dates.name, of_days(present))
    return LogLayout(
        present,
        order,
        found.problems.warnings(),
        lambda wanted: frame.keep_partitions(dates.name, of_days(wanted)),
        one_folder_a_day=len(of_days(present)) == len(present),
    )


def _in_files(
    frame: Frame,
    dates: DateColumn,
    days: list[date],
    scanned: list[_Scanned],
    save: Callable[[], None],
) -> LogLayout:
    found = reduce(Spellings.merge, (each.found for each in scanned))
    order = dates.judge(found)
    holds = [(each.files, set(each.found.among(days, order))) for each in scanned]

    def open_days(wanted: Sequence[date]) -> Frame:
        chosen = [file for files, own in holds if not own.isdisjoint(wanted) for file in files]
        return with_files(frame, sorted(chosen, key=lambda file: file.path))

    warnings = found.problems.warnings()
    return LogLayout(found.among(days, order), order, warnings, open_days, save=save)


def _scan_new_files(
    frame: Frame, dates: DateColumn, store: CountStore
) -> tuple[list[_Scanned], Callable[[], None]]:
    """The dates of all files, from the stored index where it knows them."""
    listed = file_set(frame)
    assert listed is not None
    key = key_of(describe_reading(listed), dates.name)
    unknown = {key_of(describe_file(file)): file for file in listed.files}
    scanned, stored = [], dict(store.find(INDEX, key))
    for content in stored.values():
        for names, found in json.loads(content):
            if all(name in unknown for name in names):
                scanned.append(_Scanned(list(map(unknown.pop, names)), Spellings.from_json(found)))
    for files in _runs(list(unknown.values()), MOST_SCANS[engine_name(frame)]):
        scanned.append(_Scanned(files, dates.scan(with_files(frame, files))))

    def save() -> None:
        index = [
            [[key_of(describe_file(file)) for file in files], found.to_json()]
            for files, found in scanned
        ]
        store.add(INDEX, key, json.dumps(index).encode())

    return scanned, save


def _runs(files: list[DataFile], most: int) -> Iterator[list[DataFile]]:
    size = max(1, -(-len(files) // most))
    return (files[start : start + size] for start in range(0, len(files), size))
