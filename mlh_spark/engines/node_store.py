"""A model's node table, wherever it is: in memory, on Spark, or still in the model's folder."""

import os
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pyarrow as pa

from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.local.frame import LocalFiles, LocalFrame
from mlh_spark.engines.sources import open_frame, session_of, store_for
from mlh_spark.errors import ChangedMeanwhile, InputError, NotShared
from mlh_spark.io.fileset import FileSet
from mlh_spark.io.options import ReadOptions
from mlh_spark.io.outages import changed_meanwhile, outage
from mlh_spark.io.store import LocalStore, Store, is_remote
from mlh_spark.model.files import DESCRIPTION, Stored, damaged, was_replaced, write_model
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.nodes import NodeChecksum, node_checksum, node_schema
from mlh_spark.model.scoring import Find, NodeFinder

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from mlh_spark.engines.spark.frame import SparkFrame

LOAD_BYTES = 256 << 20  # a node table up to this size is read as soon as its model is opened


class NodeStore:
    def __init__(
        self, fitted: Fitted, source: Frame | Stored, spark: "SparkSession | None"
    ) -> None:
        """`spark` is the session whose file systems the model's paths refer to."""
        self.fitted, self.spark = fitted, spark
        self._stored = source if isinstance(source, Stored) else None
        self._frame = None if isinstance(source, Stored) else source
        if self._frame is None and spark is None and fitted.node_bytes <= LOAD_BYTES:
            self._frame = self._read(None)  # now, before the folder can be replaced

    def frame(self) -> Frame:
        if self._frame is None:
            self._frame = self._read(self.spark)
        return self._frame

    def hold(self, *, outlive_files: bool = False) -> None:
        """Read and check a stored table now: into this process if it is small, else on Spark.

        With `outlive_files` the executors then keep it, so that its folder can be deleted.
        """
        if self._frame is None:
            self._frame = self._read(None if self._fits_here() else self.spark, outlive_files)

    def save(self, path: str, overwrite: bool) -> None:
        store = store_for(path, self.spark)
        frame = self.frame() if self._frame or not self._fits_here() else self._read(None)
        if store.direct and is_remote(path):  # Spark has no connector to write there
            frame = frame if isinstance(frame, LocalFrame) else LocalFrame.of(self.table())
        replacing = store.exists(store.join(path, DESCRIPTION))

        def write(file: str) -> NodeChecksum:
            target = store.resolve(file)
            if isinstance(frame, LocalFrame):
                with ThreadPoolExecutor(1) as pool:  # Parquet is written on one core
                    summing = pool.submit(frame.fold, node_checksum, NodeChecksum.merge)
                    frame.write_to(store, target)
                found = summing.result()
            else:
                frame.write(target)
                found = frame.fold(node_checksum, NodeChecksum.merge)
            checksum = found or NodeChecksum(0, 0)
            if replacing:  # the old model goes only once the new one has been read back
                try:
                    NodeStore(self.fitted, Stored(self.fitted, target, checksum), self.spark).hold()
                except ChangedMeanwhile:  # as it seems, since the folder still names the old one
                    raise outage(path, "the new model did not read back as written") from None
            return checksum

        stored = write_model(store, path, self.fitted, write, overwrite)
        if self._stored is not None and not self._store.exists(self._stored.nodes_path):
            self._stored = stored  # it was saved over its own files
            self._frame = self._frame if isinstance(self._frame, LocalFrame) else None

    def map_rows(
        self, rows: Frame, function: Callable[[pa.Table, Find], pa.Table], schema: pa.Schema
    ) -> Frame:
        """`rows.map`, for a function that looks rows up among the nodes.

        On Spark a node table within the budget goes to every task, and any other is joined. That
        of plan `levels` is always joined, so that none of it passes through the driver.
        """
        spark = session_of(rows)
        if spark is not None:
            from mlh_spark.engines.spark.budgets import BROADCAST, budget
            from mlh_spark.engines.spark.joining import map_joined

            if self.fitted.plan == "levels" or self.fitted.node_bytes > budget(spark, BROADCAST):
                nodes = self._on_spark(spark)
                joined = map_joined(rows, nodes, self.fitted, function, schema)  # type: ignore[arg-type]
                vars(joined)["_nodes"] = nodes  # their cache lasts as long as this frame
                return joined
        return rows.map(partial(_with_finder, function, self._finder), schema)

    @cached_property
    def _finder(self) -> NodeFinder:
        return NodeFinder(self.table(), self.fitted)

    def table(self) -> pa.Table:
        """All the nodes, in this process."""
        here = self._frame is None and (self._store.direct or self._fits_here())
        frame = self._read(None) if here else self.frame()
        table = frame.collect(sys.maxsize)
        if table is None:
            raise InputError("the model is too large to leave Spark; score a Spark frame with it")
        return table

    def _on_spark(self, spark: "SparkSession | None") -> "SparkFrame":
        from mlh_spark.engines.spark.frame import SparkFrame
        from mlh_spark.engines.spark.session import get_session

        spark = spark or get_session()
        if self._frame is None:
            self._frame = self._read(spark)
        if isinstance(self._frame, SparkFrame):
            return self._frame
        return SparkFrame.of(spark, self.table())

    @property
    def _store(self) -> Store:
        assert self._stored is not None
        return store_for(self._stored.nodes_path, self.spark)

    def _fits_here(self) -> bool:
        """Whether this process may read the stored table, where Spark could."""
        if self.spark is None:
            return True
        from mlh_spark.engines.spark.budgets import BROADCAST, budget

        if self._store.direct:
            return self.fitted.node_bytes <= LOAD_BYTES
        small = self.fitted.node_bytes <= budget(self.spark, BROADCAST)
        return small and self.fitted.plan != "levels"

    def _read(self, spark: "SparkSession | None", cached: bool = False) -> Frame:
        """Open the stored table, and check that it is the one that was written."""
        assert self._stored is not None
        store, encoding = self._store, self.fitted.encoding
        names = node_schema(len(encoding.key_columns), encoding.crossed).names
        path = store.resolve(self._stored.nodes_path)
        folder, _, name = self._stored.nodes_path.rpartition("/")
        try:
            frame = _on_executors(path, names, cached) if spark else _in_memory(store, path, names)
            if frame.fold(node_checksum, NodeChecksum.merge) == self._stored.checksum:
                return frame
            cause: object = f"{name} has changed since it was written"
        except NotShared:
            raise
        except (InputError, FileNotFoundError, pa.ArrowException) as error:
            cause = error
        if was_replaced(store, folder, name):
            raise changed_meanwhile(f"the model at {folder}")
        raise damaged(folder, cause)


def _in_memory(store: Store, path: str, names: list[str]) -> Frame:
    if not store.direct:
        with tempfile.TemporaryDirectory(prefix="mlh-") as folder:
            store.download(path, copy := os.path.join(folder, path.rpartition("/")[2]))  # type: ignore[attr-defined]
            return _in_memory(LocalStore(), copy, names)
    files = LocalFiles(FileSet.find(store, path, ReadOptions()))
    return LocalFrame.of(files.select(names).collect(sys.maxsize))


def _on_executors(path: str, names: list[str], cached: bool) -> Frame:
    from mlh_spark.engines.spark.frame import SparkFrame
    from mlh_spark.engines.spark.isolation import cached_apart, unpersist_with

    frame = open_frame(path, engine="spark").select(names)
    assert isinstance(frame, SparkFrame)
    if not cached:
        return frame
    kept = SparkFrame(cached_apart(frame.df))
    unpersist_with(kept, kept.df)
    return kept


def _with_finder(
    function: Callable[[pa.Table, Find], pa.Table], finder: Find, table: pa.Table
) -> pa.Table:
    return function(table, finder)
