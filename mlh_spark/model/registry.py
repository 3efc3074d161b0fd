"""Reading a registry: which versions it holds, and which one it serves.

    registry-log/000007.json        the whole state after the seventh change
    versions/000007-3fa9c1d2/       version.json, model/ and candidate/

No file is ever changed or renamed. The last whole entry of the log is the state.
"""

import json
import logging
import re
from typing import NamedTuple

from mlh_spark.errors import InputError
from mlh_spark.io.store import Store

log = logging.getLogger(__name__)

FORMAT = "mlh-spark registry"
FORMAT_VERSION = 1
LOG, VERSIONS = "registry-log", "versions"
RECORD, MODEL, CANDIDATE = "version.json", "model", "candidate"
VERSION_NAME = re.compile(r"(\d{6,})-[0-9a-f]{8}")
_ENTRY_NAME = re.compile(r"(\d{6,})\.json")


class RegistryState(NamedTuple):
    number: int = 0  # of the log's last entry, whole or not
    versions: tuple[str, ...] = ()  # all that are kept, oldest first
    promoted: tuple[str, ...] = ()  # those that were promoted and not rolled back
    torn: bool = False  # the last entry is being written, or its writer died

    @property
    def current(self) -> str | None:
        return self.promoted[-1] if self.promoted else None

    @property
    def previous(self) -> str | None:
        return self.promoted[-2] if len(self.promoted) > 1 else None


def is_registry(store: Store, path: str) -> bool:
    return store.is_dir(store.join(path, LOG))


def entry_path(store: Store, path: str, number: int) -> str:
    return store.join(path, LOG, f"{number:06}.json")


def read_state(store: Store, path: str) -> RegistryState:
    names = store.list(store.join(path, LOG)) if is_registry(store, path) else ()
    numbers = sorted(int(match[1]) for match in map(_ENTRY_NAME.fullmatch, names) if match)
    last = numbers[-1] if numbers else 0
    for number in reversed(numbers):
        file = entry_path(store, path, number)
        try:
            entry = json.loads(store.read_bytes(file))
        except ValueError:
            log.warning("%s is not whole, so it is passed over", file)
            continue
        return RegistryState(last, *_lists(entry, file), torn=number != last)
    return RegistryState(last, torn=bool(numbers))


def model_folder(store: Store, path: str) -> str:
    """The model that a path stands for: a registry's current one, a version's, or its own."""
    if is_registry(store, path):
        current = read_state(store, path).current
        if current is None:
            raise InputError(f"the registry {path} has no promoted model; see `mlh versions`")
        return store.join(path, VERSIONS, current, MODEL)
    if store.exists(store.join(path, RECORD)) and store.is_dir(store.join(path, MODEL)):
        return store.join(path, MODEL)
    return path


def _lists(entry: dict, file: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    try:
        newer = entry["format_version"] > FORMAT_VERSION
        if not newer:
            versions, promoted = tuple(entry["versions"]), tuple(entry["promoted"])
            named = all(map(VERSION_NAME.fullmatch, versions)) and set(promoted) <= set(versions)
            if entry["format"] != FORMAT or not named:
                raise ValueError
    except (KeyError, TypeError, ValueError):
        raise InputError(f"the registry is damaged: {file} is no entry of its log") from None
    if newer:
        raise InputError(
            f"{file} has format version {entry['format_version']}, which is newer than this "
            f"release reads ({FORMAT_VERSION}); upgrade mlh-spark"
        )
    return versions, promoted
