"""A file of a source, and the partition values that its folders or its table give it."""

from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote

from mlh_spark.io.table_formats.snapshot import PartitionValues, TableSnapshot

FORMAT_OF_SUFFIX = {
    "parquet": "parquet",
    "parq": "parquet",
    "pq": "parquet",
    "csv": "csv",
    "tsv": "csv",
    "tab": "csv",
    "jsonl": "jsonl",
    "ndjson": "jsonl",
    "json": "jsonl",
}
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class DataFile(NamedTuple):
    path: str
    size: int
    folders: tuple[str, ...] = ()  # from the path that the user gave, or a table's root, down
    hidden: bool = False  # by its name; it may then be a folder, whose size is its entries' number
    modified: int = 0  # nanoseconds since 1970; 0 if unknown
    table: TableSnapshot | None = None  # in which the file is live
    logged: PartitionValues | None = None  # by that table, in place of what the folders say

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def suffix(self) -> str:
        name = self.name.lower().removesuffix(".gz")
        return name.rpartition(".")[2] if "." in name else ""

    @property
    def named_format(self) -> str | None:
        return FORMAT_OF_SUFFIX.get(self.suffix)

    @property
    def partitions(self) -> dict[str, str | None]:
        return partitions_of(self.folders) if self.logged is None else dict(self.logged)


def partitions_of(folders: Sequence[str]) -> dict[str, str | None]:
    """The columns that `name=value` folders give."""
    pairs = (folder.split("=", 1) for folder in folders if is_partition(folder))
    return {
        unescape(name): None if value in ("", NULL_PARTITION) else unescape(value)
        for name, value in pairs
    }


def unescape(text: str) -> str:
    """`%C3%BC` is UTF-8, as Arrow writes it. What cannot be is Latin-1, as Spark reads it."""
    try:
        return unquote(text, errors="strict")
    except UnicodeDecodeError:
        return unquote(text, "latin-1")


def is_partition(folder: str) -> bool:
    return "=" in folder[1:]
