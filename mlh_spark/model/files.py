"""A model's folder: `model.json`, and a Parquet node table that the JSON names.

The nodes are written first, under a new name, and the JSON last. So replacing a model needs no
rename of a folder, and a failure at any point leaves the old model whole.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from mlh_spark import __version__
from mlh_spark.errors import InputError
from mlh_spark.io.store import Store
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.nodes import NodeChecksum

FORMAT = "mlh-spark model"
FORMAT_VERSION = 1
DESCRIPTION = "model.json"
_NODES = re.compile(r"nodes-[0-9a-f]+\.parquet")
_OWN_FILE = re.compile(rf"\.*(model\.json|{_NODES.pattern}).*")


class Stored(NamedTuple):
    fitted: Fitted
    nodes_path: str
    checksum: NodeChecksum


def check_folder(store: Store, path: str, overwrite: bool) -> None:
    """Refuse a path that a model may not be saved to."""
    if not path:
        raise InputError("the model's path is empty")
    if not store.exists(path):
        return
    if not store.is_dir(path):
        raise InputError(f"{path} is a file, and a model is a folder; choose another path")
    names = store.list(path)
    if DESCRIPTION in names:
        if not overwrite:
            raise InputError(f"{path} holds a model; replace it with --overwrite")
    elif others := [name for name in names if not _OWN_FILE.fullmatch(name)]:
        raise InputError(
            f"{path} is a folder that holds {others[0]!r} and no model, so it is never replaced; "
            "choose another path"
        )


def write_model(
    store: Store,
    path: str,
    fitted: Fitted,
    write_nodes: Callable[[str], NodeChecksum],
    overwrite: bool,
) -> Stored:
    check_folder(store, path, overwrite)
    name = f"nodes-{os.urandom(6).hex()}.parquet"
    nodes_path, existed = store.join(path, name), store.exists(path)
    try:
        checksum = write_nodes(nodes_path)
        check_folder(store, path, overwrite)  # another run may have got there meanwhile
        replaced = _nodes_in_use(store, path)
        content = {"model": fitted.to_json(), "nodes": {"file": name, **checksum._asdict()}}
        head = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
        text = json.dumps(head | content | {"checksum": _checksum(content)}, indent=1)
        store.write_bytes(store.join(path, DESCRIPTION), text.encode() + b"\n")
    except BaseException:
        with suppress(OSError):
            if _nodes_in_use(store, path) != name:
                store.delete(nodes_path)
            if not existed and not store.list(path):
                store.delete(path)
        raise
    if replaced:
        store.delete(store.join(path, replaced))
    return Stored(fitted, nodes_path, checksum)


def read_model(store: Store, path: str) -> Stored:
    if not store.exists(path):
        raise InputError(f"there is no model at {path}: it does not exist")
    if not store.is_dir(path) or not store.exists(store.join(path, DESCRIPTION)):
        raise InputError(f"{path} is not a model: a model is a folder that holds {DESCRIPTION}")
    try:
        stored = json.loads(store.read_bytes(store.join(path, DESCRIPTION)))
        if stored["format"] != FORMAT:
            raise ValueError(f"its format is {stored['format']!r}")
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"the model at {path} has format version {stored['format_version']}, which is "
                f"newer than this release reads ({FORMAT_VERSION}); upgrade mlh-spark"
            )
        model, nodes = stored["model"], stored["nodes"]
        if stored["checksum"] != _checksum({"model": model, "nodes": nodes}):
            raise ValueError("its content has changed since it was written")
        if not _NODES.fullmatch(nodes["file"]):
            raise ValueError("it names a node table outside its folder")
        fitted, checksum = Fitted.from_json(model), NodeChecksum(nodes["rows"], nodes["checksum"])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise damaged(path, f"cannot read {DESCRIPTION}: {cause}") from None
    if not store.exists(store.join(path, nodes["file"])):
        raise damaged(path, f"{nodes['file']} is missing")
    return Stored(fitted, store.join(path, nodes["file"]), checksum)


def damaged(path: str, cause: object) -> InputError:
    return InputError(f"the model at {path} is damaged: {cause}")


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, allow_nan=False).encode()).hexdigest()


def _nodes_in_use(store: Store, path: str) -> str | None:
    with suppress(FileNotFoundError, KeyError, TypeError, ValueError):
        name = json.loads(store.read_bytes(store.join(path, DESCRIPTION)))["nodes"]["file"]
        return name if _NODES.fullmatch(name) else None
    return None
