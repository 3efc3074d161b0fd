"""Saving stages: the params in Spark's own metadata format, beside an ordinary model's files.

Spark's writers delete a folder before they overwrite it. These replace one file at a time, each
only when its successor is whole.
"""

import json
import os
import time
from typing import Any

from pyspark.ml.param import Params
from pyspark.ml.util import DefaultParamsReader, MLReader, MLWriter
from pyspark.sql import SparkSession

from mlh_spark.api.model import Model, load
from mlh_spark.engines.sources import store_for
from mlh_spark.engines.spark.session import is_connect
from mlh_spark.engines.spark.store import default_store
from mlh_spark.errors import InputError
from mlh_spark.io.store import Store, is_remote

METADATA = ("metadata", "part-00000")


class _StageWriter(MLWriter):
    def __init__(self, stage: Params) -> None:
        super().__init__()
        self.stage = stage

    def save(self, path: str) -> None:
        self.saveImpl(as_spark_reads(self.sparkSession, path))

    def _write_metadata(self, store: Store, path: str) -> None:
        metadata = {
            "class": _class_name(type(self.stage)),
            "timestamp": round(1000 * time.time()),
            "sparkVersion": self.sparkSession.version,
            "uid": self.stage.uid,
            "paramMap": {param.name: value for param, value in self.stage._paramMap.items()},
            "defaultParamMap": {p.name: value for p, value in self.stage._defaultParamMap.items()},
        }
        store.write_bytes(store.join(path, *METADATA), json.dumps(metadata).encode() + b"\n")

    def _check_overwrite(self, store: Store, path: str) -> None:
        """Replace only a stage of the same class, and only when asked to."""
        if not store.exists(store.join(path, METADATA[0])):
            return
        _read_metadata(store, path, type(self.stage))
        if not self.shouldOverwrite:
            raise InputError(f"{path} exists; replace it with write().overwrite().save(path)")


class EstimatorWriter(_StageWriter):
    def saveImpl(self, path: str) -> None:
        store = store_for(path, self.sparkSession)
        if store.exists(path) and not (
            store.is_dir(path) and set(store.list(path)) <= {METADATA[0]}
        ):
            raise InputError(f"{path} holds something other than an estimator; choose another path")
        self._check_overwrite(store, path)
        self._write_metadata(store, path)


class ModelWriter(_StageWriter):
    def __init__(self, stage: Params, model: Model) -> None:
        super().__init__(stage)
        self.model = model

    def saveImpl(self, path: str) -> None:
        store = store_for(path, self.sparkSession)
        self._check_overwrite(store, path)
        self.model.save(store.resolve(path), overwrite=self.shouldOverwrite)
        self._write_metadata(store, path)


class StageReader(MLReader):
    def __init__(self, kind: type) -> None:
        super().__init__()
        self.kind = kind

    def load(self, path: str) -> Any:
        path = as_spark_reads(self.sparkSession, path)
        store = store_for(path, self.sparkSession)
        metadata = _read_metadata(store, path, self.kind)
        stage = self._create(store, path)._resetUid(metadata["uid"])
        DefaultParamsReader.getAndSetParams(stage, metadata)
        return stage

    def _create(self, store: Store, path: str) -> Any:
        return self.kind()


class ModelReader(StageReader):
    def _create(self, store: Store, path: str) -> Any:
        """The nodes are read at once, because saving a pipeline first deletes its old folder."""
        model = load(store.resolve(path), spark=self.sparkSession)
        model.nodes.hold(outlive_files=True)
        return self.kind(model)


def as_spark_reads(spark: SparkSession, path: str) -> str:
    """A stage lies with its pipeline's other files, which Spark's own writers place.

    For them a plain path is on the default file system, or else relative to the JVM's working
    folder, which never changes.
    """
    path = os.fspath(path)
    if is_connect(spark) or is_remote(path) or path.startswith("file:"):
        return path
    if (default := default_store(spark)) is not None:
        return default.resolve(path)
    jvm: Any = spark.sparkContext._jvm
    return os.path.join(jvm.java.lang.System.getProperty("user.dir"), path)


def _class_name(kind: type) -> str:
    """The name by which a pipeline imports a stage; for ours, the public one."""
    module = __package__ if kind.__module__.startswith(f"{__package__}.") else kind.__module__
    return f"{module}.{kind.__name__}"


def _read_metadata(store: Store, path: str, kind: type) -> dict[str, Any]:
    try:
        metadata = json.loads(store.read_bytes(store.join(path, *METADATA)))
        found = metadata["class"]
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} is not a saved {kind.__name__}: {'/'.join(METADATA)} is missing or damaged"
        ) from None
    if found != _class_name(kind):
        raise InputError(f"{path} holds a {found}, not a {kind.__name__}")
    return metadata
