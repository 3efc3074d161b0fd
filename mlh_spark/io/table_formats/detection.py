"""Whether a folder is a table, or lies inside one."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from mlh_spark.io.data_file import is_partition
from mlh_spark.io.requests import in_parallel
from mlh_spark.io.store import Entry, Store
from mlh_spark.io.table_formats import delta, iceberg, sink
from mlh_spark.io.table_formats.snapshot import LiveTable, unresolved

_HUDI = ".hoodie"


def _refuse_hudi(store: Store, root: str, log: Sequence[Entry]) -> LiveTable:
    raise unresolved(root, "a Hudi table", "its folders keep old versions of rows")


# By the folder of the log. A Delta table may keep an Iceberg log as a copy, so it comes first.
_READERS: dict[str, Callable[[Store, str, Sequence[Entry]], LiveTable]] = {
    delta.LOG: delta.read_table,
    _HUDI: _refuse_hudi,
    sink.LOG: sink.read_table,
    iceberg.LOG: iceberg.read_table,
}


class TableLog(NamedTuple):
    """A table that has been found, but not read."""

    root: str
    folder: str
    entries: Sequence[Entry]

    def read(self, store: Store) -> LiveTable:
        return _READERS[self.folder](store, self.root, self.entries)


def log_at(store: Store, path: str, entries: Sequence[Entry]) -> TableLog | None:
    """The log of a table whose root holds these entries."""
    if any(entry.name.startswith(".hoodie_partition_metadata") for entry in entries):
        return TableLog(path, _HUDI, ())
    folders = {entry.name for entry in entries if entry.is_dir}
    logs = (_probe(store, path, folder) for folder in _READERS if folder in folders)
    return next(filter(None, logs), None)


def log_above(store: Store, path: str) -> tuple[TableLog, tuple[str, ...]] | None:
    """The log of a table that a folder is a part of, and the names from its root to the folder.

    It looks above `name=value` folders and above a folder `data`, so most paths cost no request.
    """
    parts = store.resolve(path).rstrip("/").split("/")
    least = 3 if parts[1:2] == [""] else 2  # the scheme with the host, or with one folder
    places = []
    for depth in reversed(range(least, len(parts))):
        if all(map(is_partition, parts[depth:])):
            places += [(depth, folder) for folder in _READERS]
        elif parts[depth] == "data":
            places.append((depth, iceberg.LOG))
    logs = in_parallel(store, lambda at: _probe(store, "/".join(parts[: at[0]]), at[1]), places)
    for (depth, _), log in zip(places, logs, strict=True):
        if log is not None:
            return log, tuple(parts[depth:])
    return None


def _probe(store: Store, root: str, folder: str) -> TableLog | None:
    if folder == iceberg.LOG:  # a common name, which may be someone else's private folder
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            entries = store.entries(store.join(root, folder))
            if any(iceberg.is_metadata(entry.name) for entry in entries):
                return TableLog(root, folder, entries)
        return None
    try:
        return TableLog(root, folder, store.entries(store.join(root, folder)))
    except (FileNotFoundError, NotADirectoryError):
        return None
