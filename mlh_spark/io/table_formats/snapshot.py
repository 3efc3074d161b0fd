"""What every table format's log is read into."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from mlh_spark.errors import InputError
from mlh_spark.io.store import Store, is_remote

if TYPE_CHECKING:
    import pyarrow as pa

PartitionValues = tuple[tuple[str, str | None], ...]


class TableColumn(NamedTuple):
    name: str
    type: "pa.DataType"
    field_id: int | None = None  # Iceberg finds a column in a file by this, so it can be renamed
    file_names: tuple[str, ...] = ()  # its names in files that have no ids


@dataclass(frozen=True, eq=False)
class TableSnapshot:
    """One version of a table."""

    format: str
    root: str
    snapshot: str  # Delta's version, Iceberg's snapshot id, or a sink's last batch
    columns: Sequence[TableColumn] | None = None  # None where the files alone tell
    partitions_in_files: bool = False  # else the log's partition values are the columns' values

    def to_json(self) -> dict[str, str]:
        return {"format": self.format, "path": self.root, "snapshot": self.snapshot}

    def file_names(self, names: Sequence[str], ids: Sequence[int | None]) -> dict[str, str]:
        """A file's name for each of the table's columns that it holds."""
        if self.columns is None:
            return {name: name for name in names}
        by_id = {key: name for key, name in zip(ids, names, strict=False) if key is not None}
        by_name = {name.casefold(): name for name in names} | {name: name for name in names}

        def find(column: TableColumn) -> str | None:
            if by_id and column.field_id is not None:
                return by_id.get(column.field_id)
            known = column.file_names or (column.name,)
            spellings = (*known, *map(str.casefold, known))
            return next((by_name[name] for name in spellings if name in by_name), None)

        return {column.name: own for column in self.columns if (own := find(column)) is not None}


class LiveFile(NamedTuple):
    names: tuple[str, ...]  # from the table's root down; empty for a file that lies elsewhere
    path: str
    size: int
    modified: int  # nanoseconds since 1970; 1 where the log has no time, as files never change
    partitions: PartitionValues | None = None  # None where the folders give them


class LiveTable(NamedTuple):
    snapshot: TableSnapshot
    files: Sequence[LiveFile]


def locate(store: Store, root: str, logged: str) -> tuple[tuple[str, ...], str]:
    """The `names` and `path` of a file that a log gives relative to the root, or in full."""
    if not re.match(r"/|[A-Za-z][\w+.-]+:/", logged):
        return tuple(logged.split("/")), store.join(root, logged)
    (scheme, home), (own_scheme, place) = map(_split, (store.resolve(root), logged))
    if not is_remote(root) and not is_remote(logged):
        place = store.resolve(place).removeprefix("file:")
    if place.startswith(f"{home}/"):
        return locate(store, root, place.removeprefix(f"{home}/"))
    if not is_remote(root) and not is_remote(logged):
        return (), place
    if scheme[:2] == own_scheme[:2] and home.split("/")[0] == place.split("/")[0]:
        return (), f"{scheme}://{place}"
    raise unresolved(root, "a table", f"its file {logged} is on another file system")


def unresolved(root: str, kind: str, why: str) -> InputError:
    """The refusal of a table whose live rows cannot be told from its files."""
    return InputError(
        f"{root} is {kind} that cannot be read by its path, because {why}; read it through "
        "Spark's catalog as table:NAME, with the format's connector"
    )


def missing_extra(root: str, kind: str, extra: str, library: str) -> InputError:
    return InputError(
        f"{root} is {kind}, and telling its live files needs {library}: install mlh-spark's "
        f"extra `{extra}`, or read it through Spark's catalog as table:NAME"
    )


def _split(uri: str) -> tuple[str, str]:
    """The scheme, and the host with the path."""
    scheme, rest = re.fullmatch(r"(?s)(?:([\w+.-]+):(?://)?)?(.*)", uri).groups("")  # type: ignore[union-attr]
    return scheme, rest.rstrip("/")
