"""The registry's folder of daily counts.

    daily-counts/2026-01-31-KEY-CHECKSUM.parquet    one day's distinct rows with their counts
    daily-counts/dates-KEY-CHECKSUM.json            which days a log's files hold

KEY is a hash of all that the content was made from, and CHECKSUM one of the content. So a file is
never changed, runs need no lock, and a stale or damaged file is simply not found. The log can make
all of it again, so there are no migrations: KEY includes the release.
"""

import hashlib
import json
import logging
import re
from collections.abc import Collection, Iterator
from datetime import date
from functools import cached_property

from mlh_spark import __version__
from mlh_spark.errors import StorageError
from mlh_spark.io.store import Store

log = logging.getLogger(__name__)

FOLDER = "daily-counts"
LAYOUT = 1  # of the files' contents
_NAME = re.compile(r"(dates|\d{4}-\d\d-\d\d)-[0-9a-f]{24}-[0-9a-f]{24}\.(parquet|json)")


def key_of(*sources: object) -> str:
    """A hash of JSON values."""
    return _hash(json.dumps([__version__, LAYOUT, *sources]).encode())


class CountStore:
    """One run's use of the folder. It remembers what it used, and `prune` removes the rest."""

    def __init__(self, store: Store, registry: str) -> None:
        self._store, self._folder = store, store.join(registry, FOLDER)
        self._used: set[str] = set()
        self._whole: set[str] = set()
        self.damaged = False

    def find(self, subject: date | str, key: str) -> Iterator[tuple[str, bytes]]:
        """The name and content of each whole file for a day, or for "dates", and a key."""
        for name in self._names:
            if not name.startswith(f"{subject}-{key}-"):
                continue
            try:
                content = self._store.read_bytes(self._store.join(self._folder, name))
            except StorageError:
                raise
            except OSError:
                content = b""
            if name == _name(subject, key, content):
                self._whole.add(name)
                yield name, content
            else:
                log.warning("%s is damaged, so the log is read in its place", self.uri(name))
                self.damaged = True

    def uri(self, name: str) -> str:
        return self._store.resolve(self._store.join(self._folder, name))

    def keep(self, name: str) -> None:
        self._used.add(name)

    def add(self, subject: date | str, key: str, content: bytes) -> None:
        name = _name(subject, key, content)
        path = self._store.join(self._folder, name)
        if not self._used and self._store.exists(self._folder) and not self._is_folder():
            self._store.delete(self._folder)
        if name in self._whole:
            return self.keep(name)
        if name in self._names:
            self._store.delete(path)
        self._store.write_bytes(path, content)
        self.keep(name)

    def prune(self, other_days: Collection[date]) -> None:
        """Remove what this run did not use, but for the counts of the `other_days`."""
        spared = set(map(str, other_days))
        for name in self._names:
            match = _NAME.search(name)  # also in the name of a killed run's draft
            if match and name not in self._used and match[1] not in spared:
                self._store.delete(self._store.join(self._folder, name))

    @cached_property
    def _names(self) -> list[str]:
        """As they were when the run first looked, so that it never prunes another's new files."""
        return list(self._store.list(self._folder)) if self._is_folder() else []

    def _is_folder(self) -> bool:
        return self._store.is_dir(self._folder)


def _name(subject: date | str, key: str, content: bytes) -> str:
    suffix = "parquet" if isinstance(subject, date) else "json"
    return f"{subject}-{key}-{_hash(content)}.{suffix}"


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]
