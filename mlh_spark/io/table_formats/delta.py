"""The live files of a Delta table, as the `deltalake` library reads its log."""

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from mlh_spark.arrays.arrow import plain_type
from mlh_spark.errors import InputError
from mlh_spark.io.outages import changed_meanwhile
from mlh_spark.io.requests import in_parallel
from mlh_spark.io.store import Entry, Store
from mlh_spark.io.table_formats.snapshot import (
    LiveFile,
    LiveTable,
    TableColumn,
    TableSnapshot,
    locate,
    missing_extra,
    unresolved,
)

LOG = "_delta_log"
_KIND = "a Delta table"
_NUMBERED = re.compile(r"(\d{20})\.(json|checkpoint\..*)")
_WHOLE_CHECKPOINT = re.compile(r"checkpoint\.([0-9a-f-]{36}\.)?(parquet|json)")
_CHECKPOINT_PART = re.compile(r"checkpoint\.\d{10}\.(\d{10})\.parquet")
_SIDECARS = "_sidecars"
# With these a file still holds exactly its rows, or `_check` looks at how they are used.
_KNOWN_FEATURES = {
    *("timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening"),
    *("typeWidening-preview", "variantType", "deletionVectors", "columnMapping"),
}


def read_table(store: Store, root: str, log: Sequence[Entry]) -> LiveTable:
    """The table's latest version."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise missing_extra(root, _KIND, "delta", "deltalake") from None

    with _copy_of_log(store, root, log) as copy:
        try:
            table = DeltaTable(copy)
            added = pa.table(table.get_add_actions(flatten=False))
            _check(root, table, added)
            schema = pa.schema(table.schema().to_arrow())
            files = list(_live_files(store, root, added)) if added.num_rows else []
        except (DeltaError, pa.ArrowException, FileNotFoundError) as error:
            cause = " ".join(str(error).replace(copy, root).split())[:300]
            raise unresolved(root, _KIND, f"deltalake cannot read its log ({cause})") from None
        columns = [TableColumn(field.name, plain_type(field.type)) for field in schema]
        return LiveTable(TableSnapshot("delta", root, str(table.version()), columns), files)


def _check(root: str, table: Any, added: pa.Table) -> None:
    features = set(table.protocol().reader_features or ())
    if unknown := features - _KNOWN_FEATURES:
        raise unresolved(root, _KIND, f"it uses the feature {min(unknown)}")
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise unresolved(root, _KIND, "it uses column mapping")
    if "deletion_vector" in added.column_names:
        marks_rows = added["deletion_vector"].null_count < added.num_rows
    else:  # an older library does not say which files have one
        marks_rows = "deletionVectors" in features
    if marks_rows:
        raise unresolved(root, _KIND, "deletion vectors mark some of its rows as deleted")


def _live_files(store: Store, root: str, added: pa.Table) -> Iterator[LiveFile]:
    partitions = {}
    if "partition" in added.column_names:
        values = pa.Table.from_struct_array(added["partition"])
        partitions = {n: values[n].cast(pa.string()).to_pylist() for n in values.column_names}
    columns = (added[name].to_pylist() for name in ("path", "size_bytes", "modification_time"))
    for place, (path, size, milliseconds) in enumerate(zip(*columns, strict=True)):
        own = tuple((name, texts[place] or None) for name, texts in partitions.items())
        yield LiveFile(*locate(store, root, unquote(path)), size, milliseconds * 10**6 or 1, own)


@contextmanager
def _copy_of_log(store: Store, root: str, log: Sequence[Entry]) -> Iterator[str]:
    """A folder on this machine with the last checkpoint and the commits since.

    So the library needs no credentials of its own, and any file system of Hadoop's will do.
    """
    numbered = [match for entry in log if (match := _NUMBERED.fullmatch(entry.name))]
    if not numbered:
        raise InputError(f"{root} is {_KIND} with no commit")
    first = _last_checkpoint(numbered)
    names = [match[0] for match in numbered if int(match[1]) >= first]
    if any(entry.name == _SIDECARS for entry in log):
        names += [f"{_SIDECARS}/{name}" for name in store.list(store.join(root, LOG, _SIDECARS))]

    with tempfile.TemporaryDirectory(prefix="mlh-delta-") as copy:
        os.makedirs(Path(copy, LOG, _SIDECARS))

        def fetch(name: str) -> None:
            try:
                Path(copy, LOG, name).write_bytes(store.read_bytes(store.join(root, LOG, name)))
            except FileNotFoundError:
                raise changed_meanwhile(store.join(root, LOG, name)) from None

        in_parallel(store, fetch, names)
        yield copy


def _last_checkpoint(numbered: Sequence[re.Match[str]]) -> int:
    """The latest version whose checkpoint has all its parts; 0 if there is none."""
    whole, parts = [0], dict[tuple[int, int], int]()
    for match in numbered:
        if _WHOLE_CHECKPOINT.fullmatch(match[2]):
            whole.append(int(match[1]))
        elif part := _CHECKPOINT_PART.fullmatch(match[2]):
            key = int(match[1]), int(part[1])
            parts[key] = parts.get(key, 0) + 1
    return max(whole + [version for (version, of), found in parts.items() if found == of])
