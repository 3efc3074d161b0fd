"""Spark's writers, with a check that all that the tasks wrote has reached the folder.

Where executors write to disks of their own, the job succeeds and the driver's folder stays empty.
"""

from pyspark.sql import Column, DataFrame, Observation
from pyspark.sql import functions as F

from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.errors import not_shared
from mlh_spark.engines.spark.isolation import with_setting
from mlh_spark.errors import StorageError
from mlh_spark.io import parquet
from mlh_spark.io.data_file import DataFile
from mlh_spark.io.requests import in_parallel
from mlh_spark.io.store import LocalStore, Store


def write_parquet_folder(df: DataFrame, store: Store, folder: str) -> None:
    """Write a new folder of Parquet files."""
    if len({name.lower() for name in df.columns}) == len(df.columns):
        rows = _write_counting(df, folder)
    else:
        with with_setting(df, "spark.sql.caseSensitive", "true") as exact:
            rows = _write_counting(exact, folder)
    parts = _parts(store, folder)
    footers = in_parallel(store, lambda part: parquet.inspect(store, part, packed=False), parts)
    _check(store, folder, sum(footer.rows for footer in footers), rows, "rows")


def write_lines(df: DataFrame, store: Store, folder: str, separator: str = "\n") -> list[str]:
    """Write a frame's one column as lines of text, and return the files in their order."""
    observed, observation = _observed(df, F.octet_length(bridge.quoted(df.columns[0])) + 1)
    observed.write.text(folder, compression="none", lineSep=separator)
    parts = sorted(_parts(store, folder), key=lambda part: int(part.name.split("-")[1]))
    _check(store, folder, sum(part.size for part in parts), observation.get["total"], "bytes")
    return [part.path for part in parts]


def _write_counting(df: DataFrame, folder: str) -> int | None:
    observed, observation = _observed(df, F.lit(1))
    observed.write.parquet(folder)
    return observation.get["total"]


def _observed(df: DataFrame, each_row: Column) -> tuple[DataFrame, Observation]:
    observation = Observation()
    return df.observe(observation, F.sum(each_row).alias("total")), observation


def _parts(store: Store, folder: str) -> list[DataFile]:
    entries = store.entries(folder) if store.is_dir(folder) else ()
    return [
        DataFile(store.join(folder, entry.name), entry.size)
        for entry in entries
        if entry.name.startswith("part-")
    ]


def _check(store: Store, folder: str, found: int, written: int | None, unit: str) -> None:
    if found == (written or 0):
        return
    parent = folder.rpartition("/")[0]
    counts = f"{found:,} of the {written or 0:,} {unit} that they wrote arrived"
    if isinstance(store, LocalStore):
        raise not_shared(parent, counts)
    raise StorageError(f"the executors' output in {parent} is not whole ({counts}); retry")
