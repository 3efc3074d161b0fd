"""The way into the engines: any data becomes a `Frame`, and a `Frame` the user's kind of data."""

import logging
import os
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from mlh_spark.arrays.arrow import conform
from mlh_spark.arrays.layouts import categorical_columns, common_layouts
from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.local.frame import LocalFiles, LocalFrame
from mlh_spark.engines.local.tasks import LocalTasks
from mlh_spark.errors import InputError
from mlh_spark.io import output
from mlh_spark.io.direct import direct_store
from mlh_spark.io.fileset import FileSet
from mlh_spark.io.options import Conventions, ReadOptions
from mlh_spark.io.store import Store, is_remote, is_s3
from mlh_spark.methods.tasks import Tasks

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

__all__ = [
    "ENGINES",
    "ReadOptions",
    "check_target",
    "engine_name",
    "needs_hadoop",
    "open_frame",
    "same_kind",
    "session_of",
    "store_for",
    "tasks_for",
]

log = logging.getLogger(__name__)

ENGINES = ("auto", "local", "spark")
TABLE_PREFIX = "table:"
DRIVER_BYTES = 4 << 30
"""The most that is brought from Spark into this process when the user asks for it here."""


def open_frame(
    data: Any,
    *,
    engine: str = "auto",
    master: str | None = None,
    options: ReadOptions = ReadOptions(),
) -> Frame:
    """Open a path, glob, URI or `table:NAME`, or a pandas, polars, Arrow or Spark frame."""
    if engine not in ENGINES:
        raise InputError(f"the engine must be one of {', '.join(ENGINES)}, not {engine!r}")
    if isinstance(data, LocalFrame) or _is_instance(
        data, f"{__package__}.spark.frame", "SparkFrame"
    ):
        return data
    if isinstance(data, os.PathLike):
        data = os.fspath(data)
    conventions = Conventions(options.decimal or ".", options.na)
    needs_spark = _why_spark(data, engine)
    if engine == "auto":
        reason = needs_spark or (master and f"the master {master} was given")
        engine = "spark" if reason else "local"
        log.info("engine %s, because %s", engine, reason or "the data can be read without Spark")

    if engine == "local" and not needs_spark:
        if isinstance(data, str):
            return LocalFiles(FileSet.find(direct_store(data), data, options))
        if _is_polars_frame(data):
            from mlh_spark.engines.polars_frames import open_polars

            return open_polars(data, conventions)
        return LocalFrame.of(*_with_types(_as_table(data), conventions))
    frame = _open_on_spark(data, master, options, conventions)
    if engine == "spark":
        return frame
    return LocalFrame.of(_bring_here(frame), frame.conventions)


def same_kind(frame: Frame, like: Any) -> Any:
    """The frame as a pandas, polars, Arrow or Spark frame, whichever `like` is.

    For a path it is a Spark frame on Spark, and otherwise a pandas frame.
    """
    from_path = isinstance(like, str | os.PathLike)
    if _is_spark_frame(like) or (from_path and engine_name(frame) == "spark"):
        from mlh_spark.engines.spark.frame import SparkFrame

        if isinstance(frame, SparkFrame):
            return frame.handed_over()
        return SparkFrame.of(like.sparkSession, _bring_here(frame)).df

    table = _bring_here(frame)
    if from_path or _is_instance(like, "pandas", "DataFrame"):
        from mlh_spark.engines.pandas_frames import to_pandas

        return to_pandas(table, None if from_path else like)
    if _is_polars_frame(like):
        from mlh_spark.engines.polars_frames import to_polars

        return to_polars(table, like)
    return conform(table, frame.schema)


def engine_name(frame: Frame) -> str:
    return "local" if isinstance(frame, LocalFrame) else "spark"


def session_of(frame: Frame) -> "SparkSession | None":
    """The Spark session of a frame; None on the local engine."""
    return getattr(frame, "spark", None)


def tasks_for(frame: Frame) -> Tasks:
    spark = session_of(frame)
    if spark is None:
        return LocalTasks()

    from mlh_spark.engines.spark.tasks import SparkTasks

    return SparkTasks(spark)


def store_for(path: str, spark: "SparkSession | None" = None) -> Store:
    """The file system of a path. A plain path is on this machine, with a session too."""
    if spark is None and not needs_hadoop(path):
        return direct_store(path)

    from mlh_spark.engines.spark.session import get_session
    from mlh_spark.engines.spark.store import store_of

    return store_of(spark or get_session(), path)


def needs_hadoop(path: str) -> bool:
    """Arrow opens `s3://`, unless Spark is running with a connector of its own for that."""
    if not is_s3(path) or "pyspark" not in sys.modules:
        return is_remote(path) and not is_s3(path)

    from mlh_spark.engines.spark.session import running_session
    from mlh_spark.engines.spark.store import reads

    return (spark := running_session()) is not None and reads(spark, "s3")


def check_target(path: str, *, overwrite: bool = False, frame: Frame | None = None) -> None:
    """Refuse now, before long work, a path that writing a result of `frame` would refuse."""
    spark = None if frame is None else session_of(frame)
    store = direct_store(path) if frame is not None and spark is None else store_for(path, spark)
    output.check_target(store, path, overwrite, getattr(frame, "inputs", ()))


def _why_spark(data: Any, engine: str) -> str | None:
    if _is_spark_frame(data):
        return "the data is a Spark frame"
    if isinstance(data, str) and data.startswith(TABLE_PREFIX):
        return "the data is a table in Spark's catalog"
    if isinstance(data, str) and needs_hadoop(data) and not (is_s3(data) and engine == "local"):
        return "the data is at a Hadoop URI"
    return None


def _open_on_spark(
    data: Any, master: str | None, options: ReadOptions, conventions: Conventions
) -> Frame:
    from mlh_spark.engines.spark.catalog import SparkTable
    from mlh_spark.engines.spark.files import SparkFiles
    from mlh_spark.engines.spark.frame import SparkFrame
    from mlh_spark.engines.spark.session import get_session

    if _is_spark_frame(data):
        return SparkFrame(data, conventions)
    if not isinstance(data, str):
        table, conventions = _with_types(_as_table(data), conventions)
        return SparkFrame.of(get_session(master), table, conventions)
    spark = get_session(master)
    if data.startswith(TABLE_PREFIX):
        return SparkTable(spark, data.removeprefix(TABLE_PREFIX), conventions)
    return SparkFiles(spark, FileSet.find(store_for(data, spark), data, options))


def _as_table(data: Any) -> pa.Table:
    if _is_instance(data, "pandas", "DataFrame"):
        from mlh_spark.engines.pandas_frames import to_table

        return to_table(data)
    if _is_polars_frame(data):
        from mlh_spark.engines import polars_frames

        return polars_frames.to_table(data)
    if isinstance(data, pa.Table):
        return common_layouts(data)
    is_column = hasattr(data, "dtype") or isinstance(data, pa.ChunkedArray)
    if hasattr(data, "__arrow_c_stream__") and not is_column:
        return common_layouts(pa.table(data))
    raise InputError(
        "the data must be a path or a pandas, polars, Arrow or Spark frame, "
        f"not {type(data).__name__}"
    )


def _with_types(table: pa.Table, conventions: Conventions) -> tuple[pa.Table, Conventions]:
    """The engines keep only plain types, so the conventions say which were categorical."""
    return table, replace(conventions, categorical=categorical_columns(table))


def _bring_here(frame: Frame) -> pa.Table:
    table = frame.collect(sys.maxsize if isinstance(frame, LocalFrame) else DRIVER_BYTES)
    if table is None:
        raise InputError(
            "the data is too large to bring from Spark into this process (the limits are "
            f"{DRIVER_BYTES >> 30} GB and spark.driver.maxResultSize); keep it a Spark frame"
        )
    return table


def _is_spark_frame(data: Any) -> bool:
    modules = ("pyspark.sql.dataframe", "pyspark.sql.connect.dataframe")
    return any(_is_instance(data, module, "DataFrame") for module in modules)


def _is_polars_frame(data: Any) -> bool:
    return any(_is_instance(data, "polars", name) for name in ("DataFrame", "LazyFrame"))


def _is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing a module that the value cannot have come from."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
