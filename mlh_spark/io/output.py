"""Writing results: what may be replaced, and how it is replaced."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import BinaryIO

from mlh_spark.errors import InputError
from mlh_spark.io.outages import outage
from mlh_spark.io.replacing import MARKER, move_over
from mlh_spark.io.store import Entry, LocalStore, Store, local_path, sibling
from mlh_spark.io.table_formats import sink
from mlh_spark.io.table_formats.detection import log_above

_BELOW_ROOT = re.compile("[^/]/[^/]")
_WRITTEN_BY_SPARK = re.compile(r"_SUCCESS|_(committed|started)_\d+|part-.*\.parquet|\..*\.crc")


def check_target(store: Store, path: str, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    """Refuse a path that a table may not be written to. `inputs` are resolved by their store."""
    if not path:
        raise InputError("the output path is empty")
    target = store.resolve(path).rstrip("/")
    if not store.exists(path):
        if store.holds_objects:  # it has no folders to be in the way
            return
        folder = target.rpartition("/")[0]
        while _BELOW_ROOT.search(folder) and not store.exists(folder):
            folder = folder.rpartition("/")[0]
        if _BELOW_ROOT.search(folder) and not store.is_dir(folder):
            raise InputError(f"cannot write {path}: {folder.removeprefix('file:')} is a file")
        return
    if any(f"{source}/".startswith(f"{target}/") for source in inputs):
        raise InputError(f"{path} is or holds the input; write the output somewhere else")
    if store.is_dir(path):
        entries = store.entries(path)
        _check_replaceable(store, path, entries)
        if not entries:
            return
    if not overwrite:
        raise InputError(f"{path} exists; replace it with --overwrite")


@contextmanager
def replacing(store: Store, path: str, overwrite: bool, inputs: Iterable[str]) -> Iterator[str]:
    """Yield a path to write, and move what is there to `path` once all of it is written."""
    check_target(store, path, overwrite, inputs)
    target = store.resolve(path)
    draft = sibling(target, "new")
    try:
        if not store.holds_objects:
            store.make_dirs(target.rpartition("/")[0] + "/")
        yield draft
        check_target(store, path, overwrite)  # another run may have got there meanwhile
        move_over(store, draft, target)
    except PermissionError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            store.delete(draft)


@contextmanager
def writing(store: Store, path: str, overwrite: bool, inputs: Iterable[str]) -> Iterator[BinaryIO]:
    """Yield a file to write, which becomes `path` once all of it is in the store."""
    with replacing(store, path, overwrite, inputs) as draft:
        if isinstance(store, LocalStore):
            with open(local_path(draft), "xb") as file:
                yield file
            return
        with tempfile.TemporaryDirectory(prefix="mlh-") as folder:
            with open(local := os.path.join(folder, "output"), "xb") as file:
                yield file
            store.upload(local, draft)
            if store.size(draft) != os.path.getsize(local):
                raise outage(path, "the upload was cut short")


def _check_replaceable(store: Store, path: str, entries: Sequence[Entry]) -> None:
    """Refuse a folder that is anything but an earlier output."""
    own = {MARKER, sink.LOG} if any(entry.name == MARKER for entry in entries) else set()
    for entry in entries:
        if entry.name not in own and (entry.is_dir or not _WRITTEN_BY_SPARK.fullmatch(entry.name)):
            raise InputError(
                f"{path} is a folder that holds {entry.name!r}, so it is not an earlier "
                "output and is never replaced; choose another path"
            )
    if table := log_above(store, path):
        root = table[0].root.removeprefix("file:")
        raise InputError(f"{path} is part of the table {root}; choose another path")
