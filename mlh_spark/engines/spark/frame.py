"""A frame on Spark."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial, reduce
from itertools import chain
from typing import TypeVar
from urllib.parse import unquote

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from mlh_spark.arrays.arrow import concatenate, select_fields
from mlh_spark.encoding.frame import COUNT
from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.budgets import result_limit
from mlh_spark.engines.spark.checked_writes import write_lines, write_parquet_folder
from mlh_spark.engines.spark.errors import input_errors
from mlh_spark.engines.spark.packed_tables import pack_tables, unpack_tables
from mlh_spark.engines.spark.session import setting
from mlh_spark.engines.spark.store import writable_store
from mlh_spark.engines.spark.tasks import Batches, collect_objects
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions
from mlh_spark.io.output import replacing
from mlh_spark.io.output_formats import TextFormat, output_format
from mlh_spark.io.store import LocalStore, Store, is_remote

T = TypeVar("T")
Reader = tuple[DataFrame, Callable[[Batches], Iterator[pa.Table]]]

RECOUNT_ROWS = 1 << 24  # so few that counting them twice costs seconds
ROW_BYTES = 256  # of a row of counts that is fetched before its size is known


class SparkFrame:
    """Implements `Frame` on a classic or Connect DataFrame, `df`."""

    _from_memory = False

    def __init__(
        self,
        df: DataFrame,
        conventions: Conventions = Conventions(),
        notes: Sequence[str] = (),
        origin: "SparkFrame | None" = None,
    ) -> None:
        """`origin` is the frame that `df` was computed from, whose files are never overwritten."""
        self._df = df
        self._conventions = conventions
        self._notes = notes
        self._origin = origin

    @staticmethod
    def of(
        spark: SparkSession, table: pa.Table, conventions: Conventions = Conventions()
    ) -> "SparkFrame":
        select_fields(table.schema, table.column_names)
        frame = SparkFrame(bridge.from_table(spark, table), conventions)
        frame._from_memory = True
        return frame

    @property
    def df(self) -> DataFrame:
        return self._df

    @property
    def spark(self) -> SparkSession:
        return self.df.sparkSession

    @cached_property
    def schema(self) -> pa.Schema:
        return bridge.arrow_schema(self.df.schema)

    @property
    def conventions(self) -> Conventions:
        return self._conventions

    @property
    def notes(self) -> Sequence[str]:
        return self._notes

    @property
    def inputs(self) -> Sequence[str]:
        if self._origin is not None:
            return self._origin.inputs
        return [_resolved(uri) for uri in self.df.inputFiles()]

    @property
    def has_row_order(self) -> bool:
        """Whether the rows come from a table in memory, whose owner counts on their order."""
        return self._from_memory if self._origin is None else self._origin.has_row_order

    def partition_values(self, name: str) -> list[str] | None:
        return None

    def keep_partitions(self, name: str, values: Collection[str]) -> "SparkFrame":
        raise InputError(f"the data has no folders named {name}=…")

    def select(self, names: Sequence[str]) -> "SparkFrame":
        names = select_fields(self.schema, names).names
        places = [f"c{self.schema.names.index(name)}" for name in names]
        return self._derive(bridge.by_position(self.df).select(*places).toDF(*names))

    def tally(self, names: Sequence[str]) -> "SparkFrame":
        keys = [name for name in dict.fromkeys(names) if name != COUNT]
        weighted = COUNT in self.schema.names
        source = self.select([*keys, COUNT] if weighted else keys)
        if source.df.isStreaming:
            raise InputError("a streaming frame can be scored, but not fitted or summarised")
        for field in source.schema:
            if pa.types.is_nested(field.type):
                raise InputError(
                    f"column {field.name!r} holds {field.type}; a model needs numbers or labels"
                )
        total = F.sum(f"c{len(keys)}") if weighted else F.count("*")
        groups = bridge.by_position(source.df).groupBy(*bridge.positions(len(keys)))
        counts = groups.agg(total.alias(COUNT))
        if not keys:  # Spark gives a row even for no rows
            counts = counts.where(F.col(COUNT) > 0)
        return SparkTally.of_counts(counts.toDF(*keys, COUNT), self)

    def count(self) -> int:
        with input_errors():
            return self.df.count()

    def map(self, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> "SparkFrame":
        df, tables = self._reader()

        def apply(batches: Batches) -> Iterator[pa.Table]:
            return map(function, tables(batches))

        result = bridge.spark_schema(schema, like=self.df.schema)
        return self._derive(bridge.map_batches(df, apply, result))

    def fold(self, function: Callable[[pa.Table], T], merge: Callable[[T, T], T]) -> T | None:
        df, tables = self._reader()

        def fold_partition(batches: Batches) -> Iterator[T]:
            results = map(function, tables(batches))
            for first in results:
                yield reduce(merge, chain([first], results))

        results = collect_objects(bridge.by_position(df), fold_partition)
        return reduce(merge, results) if results else None

    def collect(self, max_bytes: int) -> pa.Table | None:
        """Measure the rows while caching them, and fetch them from the cache if they fit."""
        cached = self.df.storageLevel != StorageLevel.NONE
        df = self.df if cached else keep(self.df)
        try:
            sizes = (_bytes(f"c{place}", field.type) for place, field in enumerate(self.schema))
            with input_errors():
                rows = bridge.by_position(df).agg(F.sum(sum(sizes, F.lit(0.0)))).collect()
            if (rows[0][0] or 0) > min(max_bytes, result_limit(self.spark)):
                return None
            return bridge.to_table(df)
        finally:
            if not cached:
                df.unpersist()

    def write(self, path: str, *, overwrite: bool = False) -> None:
        text, store = output_format(path), writable_store(self.spark, path)
        inputs = self.inputs if store.exists(path) else ()
        with replacing(store, path, overwrite, inputs) as draft, input_errors():
            if text is not None:
                self._write_text(store, draft, text)
            else:
                self._write_parquet(store, draft)

    def handed_over(self) -> DataFrame:
        """`df` for a user. While they hold it, so do the caches that it is computed from."""
        df = self.df.select("*")  # another object, which no cache's own record refers to
        vars(df)["_mlh_source"] = self
        return df

    def release(self) -> None:
        """Nothing to do: only a tally keeps anything."""

    def _reader(self) -> Reader:
        """The frame that tasks read, and how its batches become this frame's tables."""
        return self.df, partial(bridge.tables_of, schema=self.schema)

    def _derive(self, df: DataFrame) -> "SparkFrame":
        return SparkFrame(df, self.conventions, self.notes, origin=self)

    def _write_parquet(self, store: Store, path: str) -> None:
        write_parquet_folder(self.df, store, path)

    def _write_text(self, store: Store, path: str, text: TextFormat) -> None:
        """Executors write blocks of lines, and the store joins their files.

        Spark puts a separator after each block, so each is given without its last byte. That is a
        line feed, or the zero with which an empty part of a gzip file ends.
        """
        ending = text.pack(b"")

        def render(table: pa.Table) -> pa.Table:
            runs = (table.slice(start, 4096) for start in range(0, len(table), 4096))
            blocks = [(text.pack(text.lines(run)) + ending)[:-1] for run in runs]
            return pa.table({"block": pa.array(blocks, pa.binary())})

        folder = f"{path}.parts"
        try:
            blocks = self.map(render, pa.schema([("block", pa.binary())])).df
            lines = blocks.select(F.col("block").cast("string"))
            parts = write_lines(lines, store, folder, (ending or b"\n")[-1:].decode())
            store.concatenate(path, text.header(self.schema.names), parts)
        finally:
            with suppress(OSError):
                store.delete(folder)


class SparkTally(SparkFrame):
    """Distinct rows with their counts, cached as whole Arrow tables."""

    def __init__(self, packed: DataFrame, columns: StructType, origin: SparkFrame) -> None:
        """`packed` comes from `pack_tables`, and holds tables with these columns."""
        super().__init__(packed, origin.conventions, origin.notes, origin)
        self._packed, self._columns = keep(packed), columns
        self.counts: DataFrame | None = None  # Spark's own `groupBy`, if that made the tables
        self.input_rows: int | None = None  # if they are known without a pass

    @staticmethod
    def of_counts(counts: DataFrame, origin: SparkFrame) -> "SparkTally":
        tables = partial(bridge.tables_of, schema=bridge.arrow_schema(counts.schema))
        tally = SparkTally(pack_tables(counts, tables), counts.schema, origin)
        tally.counts = counts
        return tally

    @cached_property
    def df(self) -> DataFrame:
        return bridge.map_batches(*self._reader(), self._columns)

    @property
    def spark(self) -> SparkSession:
        return self._packed.sparkSession

    @cached_property
    def schema(self) -> pa.Schema:
        return bridge.arrow_schema(self._columns)

    def count(self) -> int:
        return self._sizes[0]

    def collect(self, max_bytes: int) -> pa.Table | None:
        if self._sizes[1] > min(max_bytes, result_limit(self.spark)):
            return None
        packed = bridge.to_table(self._packed.select("content"))
        return concatenate(list(unpack_tables(iter(packed.to_batches()))), self.schema)

    def fetch(self, max_bytes: int) -> pa.Table | None:
        """`collect`, for a caller that then has no more use for this frame on Spark.

        A small input's counts come straight to the driver, with no cache and no Python worker. The
        query itself limits their number and their width; past either, they are counted again.
        """
        small = self.input_rows is not None and self.input_rows <= RECOUNT_ROWS
        if self.counts is None or not small or not hasattr(DataFrame, "toArrow"):
            return self.collect(max_bytes)
        most = int(min(max_bytes, result_limit(self.spark), 2**38) // ROW_BYTES)
        names = bridge.positions(len(self.schema))
        narrow = sum(map(_bytes, names, self.schema.types), F.lit(0.0)) <= ROW_BYTES
        rows = bridge.by_position(self.counts).select(*(F.when(narrow, F.col(n)) for n in names))
        table = bridge.to_table(rows.limit(most + 1)).rename_columns(self.schema.names)
        if len(table) > most or table[COUNT].null_count:
            return self.collect(max_bytes)
        columns = [c.dictionary_encode() if c.type == pa.string() else c for c in table.columns]
        return pa.table(columns, names=table.column_names).combine_chunks()

    def release(self) -> None:
        self._packed.unpersist()

    def _reader(self) -> Reader:
        return self._packed.select("content"), unpack_tables

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        with input_errors():
            tables = self._packed.select("rows", "bytes").collect()  # few; `agg` would add a stage
        return sum(rows for rows, _ in tables), sum(size for _, size in tables)


def keep(df: DataFrame) -> DataFrame:
    """Cache, in as many partitions as the size needs and not one for each shuffle partition."""
    key = "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning"
    with setting(df.sparkSession, key, "true"):
        return df.persist()


def _bytes(name: str, kind: pa.DataType) -> Column:
    """The size of a value in Arrow, with its validity bit; a generous guess for nested values."""
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind):
        return F.lit(0.0 if pa.types.is_null(kind) else (kind.bit_width + 1) / 8)
    if pa.types.is_nested(kind):
        length = 4 * F.octet_length(F.col(name).cast("string"))
    else:
        length = F.octet_length(name)
    return F.coalesce(length, F.lit(0)) + F.lit(4.125)


def _resolved(uri: str) -> str:
    """One of Spark's escaped file names, as its store would resolve it."""
    return unquote(uri) if is_remote(uri) else LocalStore().resolve(uri)
