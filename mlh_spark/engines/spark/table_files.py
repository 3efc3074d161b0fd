"""The files behind a table of Spark's catalog, where they alone decide its rows."""

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.spark.catalog import SparkTable
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.engines.spark.store import store_of

# A table format can delete rows without touching their files.
_PLAIN_PROVIDERS = ("parquet", "orc", "csv", "json", "avro", "hive")
_READING = ("Provider", "Serde Library", "Storage Properties")


def describe_partitions(frame: Frame) -> list[object] | None:
    """JSON values that change whenever the rows of some of a table's partitions may."""
    if not isinstance(frame, SparkFrame) or not isinstance(table := frame._origin, SparkTable):
        return None
    reading = _plain_reading(frame.spark, table._name)
    if reading is None or (files := _input_files(frame)) is None:
        return None
    return [reading, frame.df.schema.json(), *files]


def _plain_reading(spark: SparkSession, table: str) -> list[str] | None:
    """How the table's files are read; None unless it is a table of plain files."""
    try:
        rows = spark.sql("DESCRIBE TABLE EXTENDED IDENTIFIER(:name)", {"name": table}).collect()
    except AnalysisException:
        return None
    details = {row[0]: row[1] for row in rows}
    if details.get("Provider", "").lower() not in _PLAIN_PROVIDERS:
        return None
    return [details.get(key, "") for key in _READING]


def _input_files(frame: SparkFrame) -> list[tuple[str, int, int]] | None:
    """The URI, size and time of each file that Spark would read; None if it names no files."""
    folders: dict[str, set[str]] = {}
    for uri in SparkFrame(frame.df).inputs:
        folder, _, name = uri.rpartition("/")
        folders.setdefault(folder, set()).add(name)
    found = []
    for folder, names in sorted(folders.items()):
        entries = store_of(frame.spark, folder).entries(folder)
        files = [entry for entry in entries if entry.name in names and not entry.is_dir]
        if len(files) < len(names):
            return None
        found += [(f"{folder}/{file.name}", file.size, file.modified) for file in files]
    return found or None
