"""Keeping a fit's settings and caches from the rest of the session."""

import os
import queue
import threading
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from mlh_spark.engines.spark.session import is_connect, mark_shipped, setting, ship_package


class PrivateSetting:
    """A setting for some queries alone: they run in a copy of the session.

    Spark Connect cannot move a frame between sessions, so there the session's own setting is
    changed inside `applied`.
    """

    def __init__(self, spark: SparkSession, key: str, value: str) -> None:
        self._spark = self._copy = spark
        self._key, self._value = key, value
        if not is_connect(spark):
            self._copy = SparkSession(spark.sparkContext, spark._jsparkSession.cloneSession())
            self._copy.conf.set(key, value)
            ship_package(spark)
            mark_shipped(self._copy)

    def inside(self, df: DataFrame) -> DataFrame:
        """The frame, and all that is made of it, under the setting."""
        return _moved(df, self._copy)

    def outside(self, df: DataFrame) -> DataFrame:
        """The frame in the user's session, where it finds the same cache."""
        return _moved(df, self._spark)

    def applied(self) -> AbstractContextManager[None]:
        """Around the work on frames from `inside`."""
        shared = self._copy is self._spark
        return setting(self._spark, self._key, self._value) if shared else nullcontext()


@contextmanager
def with_setting(df: DataFrame, key: str, value: str) -> Iterator[DataFrame]:
    """The frame, for work inside the block under a setting that other threads do not see."""
    private = PrivateSetting(df.sparkSession, key, value)
    with private.applied():
        yield private.inside(df)


def cached_apart(df: DataFrame) -> DataFrame:
    """Cache on two executors, in a cache that no equal frame shares and could free."""
    token = F.lit(os.urandom(8).hex())
    return df.where(token.isNotNull()).persist(StorageLevel.MEMORY_AND_DISK_2)


def unpersist_with(owner: object, df: DataFrame) -> None:
    """Free a frame's cache once nothing refers to `owner`."""
    weakref.finalize(owner, _unwanted().put, df).atexit = False


@cache
def _unwanted() -> "queue.SimpleQueue[DataFrame]":
    """A finalizer may run in the middle of a call to the JVM, so a thread makes this call."""
    frames: queue.SimpleQueue[DataFrame] = queue.SimpleQueue()

    def free() -> None:
        while True:
            with suppress(Exception):  # the session has stopped, and its caches with it
                frames.get().unpersist()

    threading.Thread(target=free, name="mlh-unpersist", daemon=True).start()
    return frames


def _moved(df: DataFrame, spark: SparkSession) -> DataFrame:
    if df.sparkSession is spark or is_connect(spark):
        return df
    jvm: Any = spark._jvm
    sql = jvm.org.apache.spark.sql
    package = sql if spark.version.startswith("3.") else sql.classic
    return DataFrame(package.Dataset.ofRows(spark._jsparkSession, df._jdf.logicalPlan()), spark)
