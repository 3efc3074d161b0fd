"""Changing a registry, without locks or renames.

A change that starts from entry n of the log takes effect by creating entry n + 1, which only one
writer can do. A new version is written before that, in a folder whose name starts with n + 1. So
a folder with a number that the log has reached is either listed there or can never be, and
removing it is safe whoever else is at work.
"""

import logging
import os
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from mlh_spark import __version__
from mlh_spark.api.model import Model, load
from mlh_spark.engines.sources import store_for
from mlh_spark.errors import InputError, NotShared
from mlh_spark.io.listing import is_hidden
from mlh_spark.model.registry import (
    LOG,
    MODEL,
    RECORD,
    VERSION_NAME,
    VERSIONS,
    RegistryState,
    entry_content,
    entry_path,
    is_registry,
    read_state,
)
from mlh_spark.model.registry_format import VERSION_RECORD

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

PATIENCE = 5.0  # seconds for a living writer to finish an entry that HDFS already shows

Record = dict[str, Any]  # as `VERSION_RECORD` describes it


class Overtaken(OSError):
    """Another run changed the registry first."""


class Registry:
    def __init__(self, path: str, spark: "SparkSession | None" = None) -> None:
        self.path, self.spark, self.store = path, spark, store_for(path, spark)

    @classmethod
    def existing(cls, path: str, spark: "SparkSession | None" = None) -> "Registry":
        registry = cls(path, spark)
        if not is_registry(registry.store, path):
            raise InputError(f"there is no registry at {path}; `mlh retrain` makes one")
        return registry

    def check_folder(self) -> None:
        """Refuse a path that holds something else."""
        if not self.store.exists(self.path):
            return
        if not self.store.is_dir(self.path):
            raise InputError(f"{self.path} is a file, and a registry is a folder")
        names = [name for name in self.store.list(self.path) if not is_hidden(name)]
        if names and LOG not in names:
            raise InputError(
                f"{self.path} holds {names[0]!r} and is not a registry; choose an empty folder"
            )

    def state(self) -> RegistryState:
        """The state to base a change on."""
        state = read_state(self.store, self.path)
        if state.torn:
            time.sleep(PATIENCE)
            state = read_state(self.store, self.path)
        return state

    def records(self, state: RegistryState) -> dict[str, Record]:
        """By version, oldest first. One that was removed by hand must not stop later runs."""
        found = {}
        for version in state.versions:
            file = self._inside(version, RECORD)
            try:
                found[version] = VERSION_RECORD.read(self.store.read_bytes(file), file)
            except InputError:
                raise
            except (FileNotFoundError, ValueError):
                log.warning("version %s is damaged or was removed, so it is passed over", version)
        return found

    def model(self, version: str, which: str = MODEL) -> Model:
        """One of a version's models, checked to be whole."""
        model = load(self._inside(version, which), spark=self.spark)
        try:
            model.nodes.hold()
        except NotShared as error:  # no damage, so no reason to do without the model
            raise OSError(str(error)) from None
        return model

    def listing(self) -> list[Record]:
        """The versions' records, oldest first, each with its status now."""
        state = read_state(self.store, self.path)
        statuses: dict[str | None, str] = dict.fromkeys(state.promoted, "superseded")
        statuses |= {state.previous: "previous", state.current: "current"}
        listed = []
        for version, record in self.records(state).items():
            unserved = "refused" if record["decision"] == "refused" else "rolled back"
            listed.append(record | {"status": statuses.get(version, unserved)})
        return listed

    def publish(
        self, state: RegistryState, record: Record, models: Mapping[str, Model], keep: int
    ) -> Record:
        """Add a version, which becomes the current one unless its decision is "refused"."""
        version = f"{state.number + 1:06}-{os.urandom(4).hex()}"
        record = {"version": version, "created": _now(), "written_by": __version__} | record
        promote = record["decision"] != "refused"
        self.store.make_dirs(self.store.join(self.path, LOG))
        for which, model in models.items():
            model.save(self._inside(version, which))
        self.store.write_bytes(self._inside(version, RECORD), VERSION_RECORD.write(record))
        if promote:
            self.model(version)  # never serve what cannot be read back

        versions, promoted = (*state.versions, version), state.promoted + (version,) * promote
        kept = {*versions[-keep:], *promoted[-2:]}
        after = RegistryState(
            state.number + 1,
            tuple(name for name in versions if name in kept),
            tuple(name for name in promoted if name in kept),
        )
        self._commit(after, "promote" if promote else "refuse", version)
        return record

    def roll_back(self) -> tuple[str, str]:
        """Serve the previous version again. Returns the version that was left, and that one."""
        state = self.state()
        if state.current is None or state.previous is None:
            raise InputError(f"{self.path} has no earlier promoted version to return to")
        self.model(state.previous)
        after = RegistryState(state.number + 1, state.versions, state.promoted[:-1])
        self._commit(after, "rollback", state.current)
        return state.current, state.previous

    def prune(self) -> None:
        """Remove the versions that are no longer kept, and what dead or overtaken runs left."""
        folder = self.store.join(self.path, VERSIONS)
        try:
            state = self.state()
            for name in self.store.list(folder):
                match = VERSION_NAME.fullmatch(name)
                if match and int(match[1]) <= state.number and name not in state.versions:
                    self.store.delete(self.store.join(folder, name))
        except OSError as error:
            log.warning("an old version is left for the next run to remove: %s", error)

    def _commit(self, after: RegistryState, action: str, version: str) -> None:
        file = entry_path(self.store, self.path, after.number)
        if not self.store.create_exclusive(file, entry_content(after, action, version, _now())):
            raise Overtaken(f"another run changed {self.path} meanwhile, so this one did not")

    def _inside(self, version: str, name: str) -> str:
        return self.store.resolve(self.store.join(self.path, VERSIONS, version, name))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
