"""Which files a path, a folder or a glob stands for. No file is opened here."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple
from urllib.parse import unquote

from mlh_spark.errors import InputError
from mlh_spark.io.store import Entry, Store

_FORMAT_OF_SUFFIX = {
    "parquet": "parquet",
    "parq": "parquet",
    "pq": "parquet",
    "csv": "csv",
    "tsv": "csv",
    "tab": "csv",
    "jsonl": "jsonl",
    "ndjson": "jsonl",
    "json": "jsonl",
}
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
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


class DataFile(NamedTuple):
    path: str
    size: int
    folders: tuple[str, ...] = ()  # from the path that the user gave down to the file
    hidden: bool = False  # by its name; it may then be a folder, whose size is its entries' number

    @property
    def suffix(self) -> str:
        name = self.path.rpartition("/")[2].lower().removesuffix(".gz")
        return name.rpartition(".")[2] if "." in name else ""

    @property
    def named_format(self) -> str | None:
        return _FORMAT_OF_SUFFIX.get(self.suffix)

    @property
    def partitions(self) -> dict[str, str | None]:
        return partitions_of(self.folders)


def partitions_of(folders: Sequence[str]) -> dict[str, str | None]:
    """The columns that `name=value` folders give."""
    pairs = (folder.split("=", 1) for folder in folders if is_partition(folder))
    return {
        unquote(name): None if value in ("", _NULL_PARTITION) else unquote(value)
        for name, value in pairs
    }


def is_partition(folder: str) -> bool:
    return "=" in folder[1:]


def is_hidden(name: str) -> bool:
    """Markers, checksums and unfinished work, by Hadoop's rule."""
    unfinished = name.endswith("._COPYING_")
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or unfinished


def list_files(store: Store, path: str, format: str | None) -> tuple[list[DataFile], list[str]]:
    """The data files in order of their names, and a note on any others that were left out."""
    try:
        if store.is_dir(path):
            found = list(_walk(store, path, ()))
        elif store.exists(path):
            return [DataFile(path, store.size(path))], []
        elif _WILDCARD.search(path):
            found = sorted(set(_glob(store, path)))
        else:
            raise InputError(f"{path} does not exist")
    except OSError as error:
        raise InputError(f"cannot list {path}: {error}") from None

    found = [file for file in found if file.size]
    visible = [file for file in found if not file.hidden]
    files = _choose_data([file for file in visible if not _is_marker(file)], format)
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


def _is_marker(file: DataFile) -> bool:
    return file.size <= _MARKER_BYTES and bool(_MARKER.fullmatch(file.path.rpartition("/")[2]))


def _choose_data(files: list[DataFile], format: str | None) -> list[DataFile]:
    """Tell the data from the notes and settings that lie beside it."""
    if format is not None:
        wanted = _FORMAT_OF_SUFFIX[format]
        return [file for file in files if file.named_format == wanted] or files
    for suffixes in (_FORMAT_OF_SUFFIX.keys() - {"json"}, {"json"}, {"", "txt", "dat", "log"}):
        if chosen := [file for file in files if file.suffix in suffixes]:
            return chosen
    return files


def _walk(store: Store, path: str, folders: tuple[str, ...]) -> Iterator[DataFile]:
    for entry in store.entries(path):
        if _is_never_data(entry):
            continue
        child = store.join(path, entry.name)
        if is_hidden(entry.name):
            yield _hidden(store, child, entry)
        elif entry.is_dir:
            yield from _walk(store, child, (*folders, entry.name))
        else:
            yield DataFile(child, entry.size, folders)


def _is_never_data(entry: Entry) -> bool:
    return bool((_NEVER_DATA_FOLDER if entry.is_dir else _NEVER_DATA).fullmatch(entry.name))


def _hidden(store: Store, path: str, entry: Entry) -> DataFile:
    try:
        size = len(store.list(path)) if entry.is_dir else entry.size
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
            yield from _match(store, root, rest.split("/"), ())


def _match(
    store: Store, path: str, parts: Sequence[str], folders: tuple[str, ...]
) -> Iterator[DataFile]:
    if not parts:
        yield from _walk(store, path, folders)
        return
    any_depth = parts[0] == "**"
    if any_depth:
        yield from _match(store, path, parts[1:], folders)
    for entry in store.entries(path):
        if _is_never_data(entry) or not fnmatchcase(entry.name, parts[0]):
            continue
        child = store.join(path, entry.name)
        if is_hidden(entry.name):
            if entry.is_dir or len(parts) == 1:
                yield _hidden(store, child, entry)
        elif entry.is_dir:
            yield from _match(store, child, parts[0 if any_depth else 1 :], (*folders, entry.name))
        elif len(parts) == 1:
            yield DataFile(child, entry.size, folders)
