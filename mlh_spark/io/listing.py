"""Which files a path, a folder or a glob stands for. Of a table, these are its live files."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from glob import escape

from mlh_spark.errors import InputError
from mlh_spark.io.data_file import FORMAT_OF_SUFFIX, DataFile, partitions_of
from mlh_spark.io.folders import Folders
from mlh_spark.io.outages import raise_if_outage
from mlh_spark.io.requests import in_parallel
from mlh_spark.io.store import Entry, Store
from mlh_spark.io.table_formats import iceberg
from mlh_spark.io.table_formats.detection import log_above, log_at
from mlh_spark.io.table_formats.snapshot import LiveTable

_WILDCARD = re.compile(r"[*?\[]|\{.*,.*\}")
# What file browsers, editors, Hadoop and table formats leave beside the data.
_NEVER_DATA = re.compile(
    r"(?i)thumbs\.db|desktop\.ini|~\$.*|\._.*|\.~lock\..*#|\..*\.sw[op]|\.ds_store|\.gitignore"
    r"|\.gitkeep|.*\.crc|_success|_(started|committed)_.*|_(common_)?metadata"
)
_NEVER_DATA_FOLDER = re.compile(
    r"\.git|\.ipynb_checkpoints|__MACOSX|__pycache__|_delta_log|_spark_metadata|\.hoodie"
)
_MARKER = re.compile(r"(?i)(.*\.)?(done|success)")
_MARKER_BYTES = 256  # a larger file with a marker's name is judged like any other

_HIVE_NAME = re.compile(r"\d{6}_\d+(_copy_\d+)*(\.gz)?")


def is_hidden(name: str) -> bool:
    """Markers, checksums and unfinished work, by Hadoop's rule."""
    unfinished = name.endswith("._COPYING_")
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or unfinished


def list_files(store: Store, path: str, format: str | None) -> tuple[list[DataFile], list[str]]:
    """The data files in order of their names, and a note on any others that were left out."""
    try:
        status = store.status(path)
        if status is not None and not status.is_dir:
            return _one_file(store, path, status), []
        if status is not None:
            found = list(_search(store, path, ()))
        elif _WILDCARD.search(path):
            found = sorted({file.path: file for file in _glob(store, path)}.values())
        else:
            raise InputError(f"{path} does not exist{_set_aside(store, path)}")
        found = [file for file in found if file.size]
        visible = [file for file in found if not file.hidden]
        files = _choose_data(store, [file for file in visible if not _is_marker(file)], format)
    except OSError as error:
        raise_if_outage(error, path)
        raise InputError(f"cannot list {path}: {error}") from None

    notes = []
    if others := sorted(set(visible) - set(files)):
        notes.append(
            f"{len(others)} file(s) of another kind were not read, such as {others[0].path}"
        )
    if hidden := [file for file in found if file.hidden]:
        notes.append(
            f"{len(hidden)} hidden or unfinished file(s) or folder(s) were not read, such as "
            f"{hidden[0].path} (if that is data, rename it or give its own path)"
        )
    if not files:
        empty = f"there are no data files in {path}, or they are all empty"
        raise InputError("; ".join([empty, *notes]))
    return files, notes


def _set_aside(store: Store, path: str) -> str:
    """Where a folder is, if its replacement stopped between the two renames."""
    parent, _, name = store.resolve(path).rpartition("/")
    if store.holds_objects:
        return ""
    with suppress(OSError):
        for old in store.list(f"{parent}/"):
            if old.startswith(f".{name}.old-"):
                return f"; a run that was replacing it has left the old version beside it, as {old}"
    return ""


def _one_file(store: Store, path: str, status: Entry) -> list[DataFile]:
    """The file itself, unless it describes a version of an Iceberg table."""
    if iceberg.is_metadata(path.rpartition("/")[2]):
        root, folder, name = store.resolve(path).rsplit("/", 2)
        if folder == iceberg.LOG:
            if files := list(_live(iceberg.read_version(store, root, name), (), ())):
                return files
            raise InputError(f"there are no data files in the version {path}")
    return [DataFile(path, status.size, modified=status.modified)]


def _is_marker(file: DataFile) -> bool:
    return file.size <= _MARKER_BYTES and bool(_MARKER.fullmatch(file.name))


def _choose_data(store: Store, files: list[DataFile], format: str | None) -> list[DataFile]:
    """Tell the data from the notes and settings that lie beside it."""
    if format is None:
        ranks = [FORMAT_OF_SUFFIX.keys() - {"json"}, {"json"}, {"", "txt", "dat", "log"}]
    else:
        ranks = [{end for end, own in FORMAT_OF_SUFFIX.items() if own == FORMAT_OF_SUFFIX[format]}]
    named = ([file for file in files if file.suffix in suffixes] for suffixes in ranks)
    chosen = next(filter(None, named), files)
    paths = {file.path for file in chosen}
    paths |= {file.path for file in files if file.table or _HIVE_NAME.fullmatch(file.name)}
    if chosen and chosen[0].named_format == "parquet":  # Trino's files have no ending either
        bare = [file.path for file in files if not file.suffix and file.path not in paths]
        heads = in_parallel(store, lambda path: store.read_bytes(path, 0, 4), bare)
        paths |= {path for path, head in zip(bare, heads, strict=True) if head == b"PAR1"}
    return [file for file in files if file.path in paths]


def _search(store: Store, root: str, pattern: Sequence[str]) -> Iterator[DataFile]:
    """The files below what a pattern's parts match in a folder, which may lie inside a table."""
    if above := log_above(store, root):
        log, names = above
        return _live(log.read(store), [*map(escape, names), *pattern], ())
    return _match(Folders(store), root, pattern, ())


def _live(table: LiveTable, pattern: Sequence[str], folders: tuple[str, ...]) -> Iterator[DataFile]:
    """`folders` lead from the path that the user gave to the table."""
    outer = tuple(partitions_of(folders).items())
    for file in sorted(table.files, key=lambda file: file.path):
        if _matches(file.names, pattern):
            logged = None if file.partitions is None else outer + file.partitions
            down = (*folders, *file.names[:-1])
            yield DataFile(file.path, file.size, down, False, file.modified, table.snapshot, logged)


def _matches(names: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether the pattern names this file or a folder above it."""
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_matches(names[skip:], pattern[1:]) for skip in range(len(names) + 1))
    return bool(names) and fnmatchcase(names[0], pattern[0]) and _matches(names[1:], pattern[1:])


def _is_never_data(entry: Entry) -> bool:
    return bool((_NEVER_DATA_FOLDER if entry.is_dir else _NEVER_DATA).fullmatch(entry.name))


def _hidden(listing: Folders, path: str, entry: Entry) -> DataFile:
    try:
        size = len(listing.entries(path)) if entry.is_dir else entry.size
    except OSError:  # another writer's scratch folder may be private, or gone by now
        size = 1
    return DataFile(path, size, hidden=True)


def _expand_braces(pattern: str) -> list[str]:
    choice = re.search(r"\{([^{}]*,[^{}]*)\}", pattern)
    if choice is None:
        return [pattern]
    before, after = pattern[: choice.start()], pattern[choice.end() :]
    return [one for word in choice[1].split(",") for one in _expand_braces(before + word + after)]


def _glob(store: Store, pattern: str) -> Iterator[DataFile]:
    parts = pattern.rstrip("/").split("/")
    fixed = next((i for i, part in enumerate(parts) if _WILDCARD.search(part)), len(parts) - 1)
    root = "".join(part + "/" for part in parts[:fixed]) or "."
    if store.is_dir(root):
        for rest in _expand_braces("/".join(parts[fixed:])):
            yield from _search(store, root, rest.split("/"))


def _match(
    listing: Folders, path: str, pattern: Sequence[str], folders: tuple[str, ...]
) -> Iterator[DataFile]:
    """With no pattern left, everything below the folder matches."""
    store, entries = listing.store, listing.entries(path)
    if log := log_at(store, path, entries):
        yield from _live(log.read(store), pattern, folders)
        return
    any_depth = bool(pattern) and pattern[0] == "**"
    if any_depth:
        yield from _match(listing, path, pattern[1:], folders)
    wanted = [
        entry
        for entry in entries
        if not _is_never_data(entry) and (not pattern or fnmatchcase(entry.name, pattern[0]))
    ]
    inner = [entry.name for entry in wanted if entry.is_dir and not is_hidden(entry.name)]
    listing.list_ahead(path, inner, whole=any_depth or not pattern)
    for entry in wanted:
        child = store.join(path, entry.name)
        if not entry.is_dir and len(pattern) > 1:
            continue
        if is_hidden(entry.name):
            yield _hidden(listing, child, entry)
        elif entry.is_dir:
            rest = pattern if any_depth else pattern[1:]
            yield from _match(listing, child, rest, (*folders, entry.name))
        else:
            yield DataFile(child, entry.size, folders, modified=entry.modified)
