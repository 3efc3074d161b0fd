"""Putting a finished output in the place of the old one, so that no reader sees half of either.

A file system renames. An object store can only replace one object at a time, so there a log in the
format of Spark's streaming sink names the whole version while a folder's files are exchanged.
Spark and this package both obey that log, also when the writer has died and left it.
"""

from collections.abc import Sequence

from mlh_spark.errors import StorageError
from mlh_spark.io.listing import is_hidden
from mlh_spark.io.requests import in_parallel
from mlh_spark.io.store import Entry, Store, sibling
from mlh_spark.io.table_formats import sink

MARKER = "_mlh_replacing"  # tells our log from that of a real stream
_SUCCESS = "_SUCCESS"


def move_over(store: Store, draft: str, target: str) -> None:
    """Move a file or a folder of files to `target`, whatever is there."""
    old, new_is_folder = store.status(target), store.is_dir(draft)
    if store.holds_objects and (new_is_folder or (old and old.is_dir)):
        _exchange_objects(store, draft, target, old, new_is_folder)
    elif old is None or not (old.is_dir or new_is_folder):
        store.rename(draft, target)
    else:
        aside = sibling(target, "old")
        store.rename(target, aside)
        try:
            store.rename(draft, target)
        except BaseException:
            store.rename(aside, target)
            raise
        store.delete(aside)


def _exchange_objects(
    store: Store, draft: str, target: str, old: Entry | None, new_is_folder: bool
) -> None:
    if old and not old.is_dir:
        store.delete(target)
    present = store.entries(target) if old and old.is_dir else []
    store.write_bytes(store.join(target, MARKER), b"")
    if sink.LOG not in (entry.name for entry in present):  # else a dead writer's log still holds
        _serve(store, target, _parts(present))
    store.delete(store.join(target, _SUCCESS))

    new = _parts(store.entries(draft)) if new_is_folder else []
    names = [entry.name for entry in new]
    in_parallel(
        store, lambda name: store.rename(store.join(draft, name), store.join(target, name)), names
    )
    _serve(store, target, new)
    now = {entry.name for entry in _parts(store.entries(target))}
    if not now.issuperset(names):
        raise StorageError(f"another run wrote {target} at the same time; retry")
    in_parallel(store, store.delete, [store.join(target, name) for name in now.difference(names)])
    if new_is_folder:
        store.delete(store.join(target, sink.LOG))
        store.write_bytes(store.join(target, _SUCCESS), b"")
        store.delete(store.join(target, MARKER))
    else:
        store.delete(target)
        store.rename(draft, target)


def _parts(entries: Sequence[Entry]) -> list[Entry]:
    return [entry for entry in entries if not is_hidden(entry.name)]


def _serve(store: Store, folder: str, files: Sequence[Entry]) -> None:
    store.write_bytes(store.join(folder, sink.LOG, "0"), sink.batch(store.resolve(folder), files))
