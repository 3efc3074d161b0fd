"""Which store a path means in a Spark session: the same place as without one."""

from contextlib import suppress

from pyspark.sql import SparkSession

from mlh_spark.engines.spark.session import is_connect
from mlh_spark.errors import InputError
from mlh_spark.io.direct import direct_store
from mlh_spark.io.store import LocalStore, Store, is_remote, is_s3


def store_of(spark: SparkSession, path: str) -> Store:
    """A plain path is on the driver's disk, whatever `fs.defaultFS` is."""
    if not is_remote(path):
        _refuse_if_only_on_default(spark, path)
        return LocalStore()
    if is_s3(path) and not reads(spark, "s3") and not reads(spark, "s3a"):
        return direct_store(path)
    if is_connect(spark):
        raise InputError(
            f"Spark Connect gives no access to the files at {path}; use a plain path that the "
            "server shares, or table:NAME, or run under spark-submit"
        )
    from mlh_spark.engines.spark.hadoop import HadoopStore  # a Connect client may lack py4j

    return HadoopStore(spark, path)


def writable_store(spark: SparkSession, path: str) -> Store:
    """`store_of`, for a path that Spark's own writers must reach."""
    store = store_of(spark, path)
    if is_s3(path) and store.direct:
        raise InputError(
            f"this Spark has no connector to write {path}; add the package hadoop-aws to it, or "
            "use --engine local"
        )
    return store


def reads(spark: SparkSession, scheme: str) -> bool:
    """Whether this process can open URIs of a scheme through the session's Hadoop."""
    if is_connect(spark):
        return False
    from mlh_spark.engines.spark.hadoop import has_connector

    return has_connector(spark, scheme)


def default_store(spark: SparkSession) -> Store | None:
    """Where Spark's own readers and writers look for a plain path, unless on this machine."""
    if is_connect(spark):
        return None
    default = spark.sparkContext._jsc.hadoopConfiguration().get("fs.defaultFS")
    default = spark.conf.get("fs.defaultFS", None) or default
    return store_of(spark, default) if is_remote(default) else None


def _refuse_if_only_on_default(spark: SparkSession, path: str) -> None:
    """Else a run would start a second registry, or leave the old scores where readers look."""
    if not path or ":" in path or LocalStore().exists(path):
        return
    with suppress(OSError):  # the run does not need that file system
        if (default := default_store(spark)) is not None and default.exists(path):
            raise InputError(
                f"{path} means this machine's disk, where it does not exist, but it exists on "
                f"Spark's default file system; write {default.resolve(path)} for that one, or "
                f"file://{LocalStore().resolve(path).removeprefix('file:')} for this machine"
            )
