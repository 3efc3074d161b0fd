"""Reading a registry: which versions it holds, and which one it serves.

    registry-log/000007.json        the whole state after the seventh change
    versions/000007-3fa9c1d2/       version.json, model/ and candidate/

No file is ever changed or renamed. The last whole entry of the log is the state. The files'
schemas are in `registry_format.py`.
"""

import logging
import re
from typing import NamedTuple

from mlh_spark.errors import InputError
from mlh_spark.io.documents import DamagedDocument, Document
from mlh_spark.io.store import Store
from mlh_spark.model.registry_format import FORMAT, LOG_ENTRY

log = logging.getLogger(__name__)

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
        if (entry := _read_entry(store, file)) is not None:
            lists = tuple(entry["versions"]), tuple(entry["promoted"])
            return RegistryState(last, *lists, torn=number != last)
        log.warning("%s is not whole, so it is passed over", file)
    return RegistryState(last, torn=bool(numbers))


def current_version(store: Store, path: str) -> str:
    current = read_state(store, path).current
    if current is None:
        raise InputError(f"the registry {path} has no promoted model; see `mlh versions`")
    return current


def model_folder(store: Store, path: str) -> str:
    """The model that a path stands for: a registry's current one, a version's, or its own."""
    if is_registry(store, path):
        return store.join(path, VERSIONS, current_version(store, path), MODEL)
    if store.exists(store.join(path, RECORD)) and store.is_dir(store.join(path, MODEL)):
        return store.join(path, MODEL)
    return path


def entry_content(after: RegistryState, action: str, version: str, time: str) -> bytes:
    """The log's entry for an action on a version."""
    entry = {"format": FORMAT, "time": time, "action": action, "version": version}
    return LOG_ENTRY.write(entry | {"versions": after.versions, "promoted": after.promoted})


def _read_entry(store: Store, file: str) -> Document | None:
    """None if it was cut short."""
    content = store.read_bytes(file)
    try:
        entry = LOG_ENTRY.read(content, file)
        versions = set(entry["versions"])
        if not all(map(VERSION_NAME.fullmatch, versions)) or set(entry["promoted"]) - versions:
            raise DamagedDocument("it names a version that cannot be")
    except DamagedDocument as error:
        raise InputError(
            f"the registry is damaged: {file} is no entry of its log ({error})"
        ) from None
    except InputError:
        raise
    except ValueError:
        return None
    return entry
