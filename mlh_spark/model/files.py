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
from mlh_spark.io.documents import VERSION_KEY
from mlh_spark.io.outages import changed_meanwhile
from mlh_spark.io.store import Store
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.model_format import MODEL_FORMAT, fitted_from_json, fitted_to_json
from mlh_spark.model.nodes import NodeChecksum

FORMAT = "mlh-spark model"
FORMAT_VERSION = MODEL_FORMAT.version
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
        nodes = {"file": name, "rows": checksum.rows, "checksum": checksum.checksum}
        content = {"model": fitted_to_json(fitted), "nodes": nodes}
        head = {"format": FORMAT, "written_by": __version__}
        text = MODEL_FORMAT.write(head | content | {"checksum": _checksum(content)})
        store.write_bytes(store.join(path, DESCRIPTION), text)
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
        text = store.read_bytes(store.join(path, DESCRIPTION))
        stored = json.loads(text)  # the checksum is of what was written, before any migration
        if stored["format"] != FORMAT:
            raise ValueError(f"its format is {stored['format']!r}")
        known = stored[VERSION_KEY] <= FORMAT_VERSION
        if known and stored["checksum"] != _checksum({k: stored[k] for k in ("model", "nodes")}):
            raise ValueError("its content has changed since it was written")
        document = MODEL_FORMAT.read(text, f"the model at {path}")
        model, nodes = document["model"], document["nodes"]
        if not _NODES.fullmatch(nodes["file"]):
            raise ValueError("it names a node table outside its folder")
        fitted, checksum = fitted_from_json(model), NodeChecksum(nodes["rows"], nodes["checksum"])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise damaged(path, f"cannot read {DESCRIPTION}: {cause}") from None
    if not store.exists(store.join(path, nodes["file"])):
        if was_replaced(store, path, nodes["file"]):
            raise changed_meanwhile(f"the model at {path}")
        raise damaged(path, f"{nodes['file']} is missing")
    return Stored(fitted, store.join(path, nodes["file"]), checksum)


def was_replaced(store: Store, path: str, nodes_name: str) -> bool:
    """Whether another model has taken the place of the one with this node table."""
    return _nodes_in_use(store, path) not in (None, nodes_name)


def damaged(path: str, cause: object) -> InputError:
    return InputError(f"the model at {path} is damaged: {cause}")


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, allow_nan=False).encode()).hexdigest()


def _nodes_in_use(store: Store, path: str) -> str | None:
    with suppress(FileNotFoundError, KeyError, TypeError, ValueError):
        name = json.loads(store.read_bytes(store.join(path, DESCRIPTION)))["nodes"]["file"]
        return name if _NODES.fullmatch(name) else None
    return None
