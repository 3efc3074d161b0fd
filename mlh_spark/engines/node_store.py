"""A model's node table, wherever it is: in memory, on Spark, or still in the model's folder."""

import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pyarrow as pa

from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.sources import open_frame, session_of, store_for
from mlh_spark.errors import InputError
from mlh_spark.io.store import is_remote
from mlh_spark.model.files import Stored, damaged, write_model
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

    def save(self, path: str, overwrite: bool) -> None:
        store, frame = store_for(path, self.spark), self.frame()

        def write(file: str) -> NodeChecksum:
            target = store.resolve(file)
            if is_remote(target):
                self._on_spark(self.spark).write(target)
            else:
                frame.write(target)
            return frame.fold(node_checksum, NodeChecksum.merge) or NodeChecksum(0, 0)

        stored = write_model(store, path, self.fitted, write, overwrite)
        if self._stored is not None and not store.exists(self._stored.nodes_path):
            self._stored, self._frame = stored, None  # it was saved over its own files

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
                return map_joined(rows, self._on_spark(spark), self.fitted, function, schema)  # type: ignore[arg-type]
        return rows.map(partial(_with_finder, function, self._finder), schema)

    @cached_property
    def _finder(self) -> NodeFinder:
        return NodeFinder(self._table(), self.fitted)

    def _table(self) -> pa.Table:
        on_disk_here = self._stored is not None and not is_remote(self._location())
        frame = self._read(None) if self._frame is None and on_disk_here else self.frame()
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
        return SparkFrame.of(spark, self._table())

    def _location(self) -> str:
        assert self._stored is not None
        return store_for(self._stored.nodes_path, self.spark).resolve(self._stored.nodes_path)

    def _read(self, spark: "SparkSession | None") -> Frame:
        """Open the stored table, and check that it is the one that was written."""
        assert self._stored is not None
        encoding = self.fitted.encoding
        schema, path = node_schema(len(encoding.key_columns), encoding.crossed), self._location()
        try:
            frame = open_frame(path, engine="spark" if spark else "local").select(schema.names)
            if spark is None:
                frame = LocalFrame.of(frame.collect(sys.maxsize))
            whole = frame.fold(node_checksum, NodeChecksum.merge) == self._stored.checksum
        except (InputError, pa.ArrowException) as error:
            raise damaged(self._stored.nodes_path.rpartition("/")[0], error) from None
        if not whole:
            folder, _, name = self._stored.nodes_path.rpartition("/")
            raise damaged(folder, f"{name} has changed since it was written")
        return frame


def _with_finder(
    function: Callable[[pa.Table, Find], pa.Table], finder: Find, table: pa.Table
) -> pa.Table:
    return function(table, finder)
