"""The folder of a Spark streaming query, whose log lists the files of each committed batch."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import takewhile
from urllib.parse import quote, unquote

from mlh_spark.errors import InputError
from mlh_spark.io.data_file import is_partition
from mlh_spark.io.outages import changed_meanwhile
from mlh_spark.io.requests import in_parallel
from mlh_spark.io.store import Entry, Store
from mlh_spark.io.table_formats.snapshot import LiveFile, LiveTable, TableSnapshot

LOG = "_spark_metadata"
_VERSION = "v1"
_BATCH = re.compile(r"(\d+)(\.compact)?")


def read_table(store: Store, root: str, log: Sequence[Entry]) -> LiveTable:
    """The files of the last compacted batch, which holds all before it, and of the later ones."""
    found = filter(None, (_BATCH.fullmatch(entry.name) for entry in log))
    batches = {int(match[1]): match[0] for match in found}
    first = max((n for n, name in batches.items() if name.endswith(".compact")), default=0)
    numbers = range(first, max(batches, default=-1) + 1)
    if lacking := [number for number in numbers if number not in batches]:
        raise InputError(f"the log {store.join(root, LOG)} is damaged: it lacks batch {lacking[0]}")

    uri = store.resolve(root, follow_links=False)

    def read(number: int) -> list[tuple[str, LiveFile]]:
        path = store.join(root, LOG, batches[number])
        try:
            return list(_actions(store, root, uri, store.read_bytes(path)))
        except FileNotFoundError:
            raise changed_meanwhile(path) from None
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged, or is no streaming log: {error}") from None

    live: dict[str, LiveFile] = {}
    for actions in in_parallel(store, read, numbers):
        for action, file in actions:
            if action == "add":
                live[file.path] = file
            else:
                live.pop(file.path, None)
    snapshot = TableSnapshot("streaming sink", root, str(numbers.stop - 1))
    return LiveTable(snapshot, list(live.values()))


def batch(folder: str, files: Sequence[Entry]) -> bytes:
    """A batch of the log that adds these files of the folder at a URI."""
    lines = [
        json.dumps(
            {"path": quote(f"{folder}/{file.name}", safe="/:@="), "size": file.size}
            | {"isDir": False, "modificationTime": file.modified // 10**6}
            | {"blockReplication": 1, "blockSize": 32 << 20, "action": "add"}
        )
        for file in files
    ]
    return "\n".join([_VERSION, *lines]).encode()


def _actions(store: Store, root: str, uri: str, content: bytes) -> Iterator[tuple[str, LiveFile]]:
    version, *lines = content.decode().rstrip("\n").split("\n")
    if version != _VERSION:
        raise ValueError(f"its version is {version[:20]!r}")
    for entry in map(json.loads, lines):
        # The log has the stream's own URIs, and the folder may have been copied or mounted since.
        *folders, name = unquote(entry["path"]).split("/")
        partitions = list(takewhile(is_partition, reversed(folders)))[::-1]
        names = (*partitions[_own_partitions(uri, partitions) :], name)
        modified = entry["modificationTime"] * 10**6
        yield entry["action"], LiveFile(names, store.join(root, *names), entry["size"], modified)


def _own_partitions(root: str, partitions: list[str]) -> int:
    """How many of these `name=value` folders are the end of the root's own path."""
    ends = range(len(partitions), 0, -1)
    return next((n for n in ends if root.rstrip("/").split("/")[-n:] == partitions[:n]), 0)
