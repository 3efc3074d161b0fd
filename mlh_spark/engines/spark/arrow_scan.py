"""Functions of the rows of Parquet files, run by Spark tasks that read and write with Arrow.

Moving a row from Spark's reader into Python and back costs several times as much as scoring it.
Here the rows never enter the JVM: each task reads a run of row groups, applies the functions, and
writes one file or returns one small result.
"""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain, islice
from typing import NamedTuple, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from mlh_spark.arrays.arrow import TABLE_ROWS, conform, plain_schema, select_fields
from mlh_spark.engines.spark.arrow_tally import TASK_ROWS, from_anywhere, row_count, same_on_spark
from mlh_spark.engines.spark.budgets import arrow_reader
from mlh_spark.engines.spark.errors import not_shared
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.engines.spark.tasks import SparkTasks
from mlh_spark.errors import InputError
from mlh_spark.io.fileset import FileSet, Part
from mlh_spark.io.parquet import Parquet, write_parquet
from mlh_spark.io.store import LocalStore, Store, local_path

T = TypeVar("T")

_TIMES = (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC"))
_CODECS = {"uncompressed": "none"} | {name: name for name in ("none", "snappy", "gzip", "zstd")}


class FileShare(NamedTuple):
    """The `place`-th of some equal runs of a file's row groups."""

    part: Part
    place: int
    runs: int

    def tables(self, schema: pa.Schema) -> Iterator[pa.Table]:
        pieces = self.part.pieces(schema)
        if self.runs > 1:
            total = sum(1 for _ in self.part.pieces(schema))
            start, stop = (total * place // self.runs for place in (self.place, self.place + 1))
            pieces = islice(pieces, start, stop)
        for piece in pieces:
            table = conform(piece(), schema, keep_codes=True)
            yield from (table.slice(at, TABLE_ROWS) for at in range(0, len(table), TABLE_ROWS))


@dataclass(frozen=True)
class ArrowScan:
    """What a task does with its files: the columns that it reads, and the functions of them."""

    columns: pa.Schema
    steps: tuple[tuple[Callable[[pa.Table], pa.Table], pa.Schema], ...] = ()

    @property
    def schema(self) -> pa.Schema:
        return self.steps[-1][1] if self.steps else self.columns

    def tables(self, shares: Sequence[FileShare]) -> Iterator[pa.Table]:
        for table in chain.from_iterable(share.tables(self.columns) for share in shares):
            for function, schema in self.steps:
                table = conform(function(table), schema, keep_codes=True) if len(table) else table
            if len(table):
                yield table


class ArrowFiles(SparkFrame):
    """A frame that is folded and written by an `ArrowScan`. All else goes through its `df`."""

    def __init__(
        self, files: FileSet, scan: ArrowScan, plain: Callable[[], SparkFrame], origin: SparkFrame
    ) -> None:
        """`plain` makes the same frame with Spark's own reader."""
        self._files, self._scan, self._make_plain = files, scan, plain
        self._spark, self._origin = origin.spark, origin
        self._conventions, self._notes = origin.conventions, origin.notes

    @property
    def df(self) -> DataFrame:
        return self._plain.df

    @property
    def spark(self) -> SparkSession:
        return self._spark

    @cached_property
    def schema(self) -> pa.Schema:
        return self._scan.schema

    def select(self, names: Sequence[str]) -> SparkFrame:
        fields = select_fields(self.schema, names)
        steps = self._scan.steps
        scan = replace(self._scan, steps=(*steps, (_same, fields))) if steps else ArrowScan(fields)
        if not len(fields):
            return self._plain.select(names)
        return ArrowFiles(self._files, scan, lambda: self._plain.select(names), self)

    def map(self, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> SparkFrame:
        if not _portable(plain_schema(schema)):
            return self._plain.map(function, schema)
        scan = replace(self._scan, steps=(*self._scan.steps, (function, plain_schema(schema))))
        return ArrowFiles(self._files, scan, lambda: self._plain.map(function, schema), self)

    def fold(self, function: Callable[[pa.Table], T], merge: Callable[[T, T], T]) -> T | None:
        scan, tasks = self._scan, SparkTasks(self.spark)

        def fold_task(shares: list[FileShare]) -> list[T]:
            results = map(function, scan.tables(shares))
            return [reduce(merge, results, first) for first in results]

        results = list(chain.from_iterable(tasks.map(fold_task, self._tasks(tasks.slots))))
        return reduce(merge, results) if results else None

    def _write_parquet(self, store: Store, path: str) -> None:
        wanted = self.spark.conf.get("spark.sql.parquet.compression.codec", None) or "snappy"
        codec = _CODECS.get(wanted.lower())
        if codec is None or not isinstance(store, LocalStore):
            return super()._write_parquet(store, path)
        tasks = SparkTasks(self.spark)
        shares = self._tasks(tasks.slots)
        names = [f"part-{number:05}.parquet" for number in range(len(shares))]
        store.make_dirs(path)
        write = partial(_write_task, self._scan, local_path(path), codec)
        sizes = tasks.map(write, list(zip(names, shares, strict=True)))
        for name, size in zip(names, sizes, strict=True):
            if not store.exists(file := store.join(path, name)) or store.size(file) != size:
                raise _not_shared(path)
        for name in set(store.list(path)).difference(names):  # from attempts that failed
            store.delete(store.join(path, name))
        store.write_bytes(store.join(path, "_SUCCESS"), b"")

    @cached_property
    def _plain(self) -> SparkFrame:
        return self._make_plain()

    def _tasks(self, slots: int) -> list[list[FileShare]]:
        """Runs of about equal length, in the rows' order, two or more for each slot."""
        parts = [from_anywhere(self._files, part) for part in self._files.inspection.parts]
        total = sum(map(row_count, parts))
        size = min(max(-(-total // (2 * slots)), TABLE_ROWS), TASK_ROWS)
        tasks: dict[int, list[FileShare]] = {}
        before = 0
        for part in parts:
            rows = row_count(part)
            count = max(1, -(-rows // size))
            for place in range(count):
                middle = before + (2 * place + 1) * rows // (2 * count)
                tasks.setdefault(middle // size, []).append(FileShare(part, place, count))
            before += rows
        return list(tasks.values())


def scannable(spark: SparkSession, files: FileSet, columns: pa.Schema) -> bool:
    """Whether Arrow can open the files, and reads these columns as Spark does."""
    parts = files.inspection.parts
    return (
        files.store.direct
        and len(columns) > 0
        and all(isinstance(part.layout, Parquet) for part in parts)
        and _portable(columns)
        and _portable(select_fields(files.inspection.schema, columns.names))
        and not any(map(_has_metadata, {part.layout.spark_schema for part in parts}))  # type: ignore[union-attr]
        and arrow_reader(spark)
    )


def _portable(schema: pa.Schema) -> bool:
    """Whether Spark and Arrow mean the same by these types in Parquet."""
    return same_on_spark(pa.schema(field for field in schema if field.type not in _TIMES))


def _has_metadata(spark_schema: bytes | None) -> bool:
    """Only Spark's writer keeps what its pipelines note about a column."""
    return any(field["metadata"] for field in json.loads(spark_schema or b"{}").get("fields", ()))


def _same(table: pa.Table) -> pa.Table:
    return table


def _write_task(scan: ArrowScan, folder: str, codec: str, task: tuple[str, list[FileShare]]) -> int:
    """Write one file and return its size. It appears whole, so a task may run more than once."""
    name, shares = task
    if not os.path.isdir(folder):
        raise _not_shared(folder)
    attempt = os.path.join(folder, f".{name}.{os.urandom(6).hex()}")
    with open(attempt, "xb") as file:
        tables = (conform(table, scan.schema) for table in scan.tables(shares))
        write_parquet(file, scan.schema, tables, codec)
        size = file.tell()
    os.replace(attempt, os.path.join(folder, name))
    return size


def _not_shared(draft: str) -> InputError:
    return not_shared(os.path.dirname(local_path(draft)), "they do not see the same files there")
