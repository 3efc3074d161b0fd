"""A frame on this machine: a stream of Arrow tables, worked on by threads."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial, reduce
from itertools import chain
from typing import TypeVar

import pyarrow as pa

from mlh_spark.arrays.arrow import TABLE_ROWS, concatenate, conform, plain_schema, select_fields
from mlh_spark.encoding.frame import COUNT
from mlh_spark.engines.local.tally import collapse, merge_all
from mlh_spark.engines.local.threads import map_ahead
from mlh_spark.engines.local.uncounted import uncounted
from mlh_spark.errors import InputError
from mlh_spark.io.direct import direct_store
from mlh_spark.io.fileset import FileSet, Piece
from mlh_spark.io.options import Conventions
from mlh_spark.io.output import writing
from mlh_spark.io.output_formats import output_format
from mlh_spark.io.parquet import write_parquet
from mlh_spark.io.store import Store

T = TypeVar("T")


class LocalFrame:
    """Implements `Frame` without a JVM. Start from `LocalFrame.of` or `LocalFiles`."""

    def __init__(
        self,
        pieces: Callable[[pa.Schema], Iterator[Piece]],
        schema: pa.Schema,
        conventions: Conventions,
        notes: Sequence[str] = (),
        inputs: Sequence[str] = (),
    ) -> None:
        """`pieces` gives the rows of some of the columns; `inputs` must never be overwritten."""
        self._pieces = pieces
        self._schema = schema
        self._conventions = conventions
        self._notes = notes
        self.inputs = inputs

    @staticmethod
    def of(table: pa.Table, conventions: Conventions = Conventions()) -> "LocalFrame":
        schema = plain_schema(select_fields(table.schema, table.column_names))
        return LocalFrame(partial(_slices, table), schema, conventions)

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    @property
    def conventions(self) -> Conventions:
        return self._conventions

    @property
    def notes(self) -> Sequence[str]:
        return self._notes

    def partition_values(self, name: str) -> list[str] | None:
        return None

    def keep_partitions(self, name: str, values: Collection[str]) -> "LocalFrame":
        raise InputError(f"the data has no folders named {name}=…")

    def select(self, names: Sequence[str]) -> "LocalFrame":
        return self._derive(self._pieces, select_fields(self.schema, names))

    def tally(self, names: Sequence[str]) -> "LocalFrame":
        keys = [name for name in dict.fromkeys(names) if name != COUNT]
        source = self.select([*keys, COUNT] if COUNT in self.schema.names else keys)
        schema = select_fields(source.schema, keys).append(pa.field(COUNT, pa.int64()))
        if tables := uncounted(source.schema, partial(source._each, lambda table: table)):
            return self._derive(lambda kept: chain(*(_slices(t, kept) for t in tables)), schema)
        table = merge_all(source._each(partial(collapse, names=keys)), keys)
        return self._derive(partial(_slices, table or concatenate([], schema)), schema)

    def count(self) -> int:
        return sum(self._derive(self._pieces, pa.schema([]))._each(len))

    def map(self, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> "LocalFrame":
        def apply(piece: Piece, wanted: pa.Schema) -> pa.Table:
            table = piece()
            if not table.num_rows:
                return concatenate([], wanted)
            return conform(function(table), wanted, keep_codes=True)

        def pieces(wanted: pa.Schema) -> Iterator[Piece]:
            return (partial(apply, piece, wanted) for piece in self._pieces(self.schema))

        return self._derive(pieces, plain_schema(schema))

    def fold(self, function: Callable[[pa.Table], T], merge: Callable[[T, T], T]) -> T | None:
        results = self._each(function)
        for first in results:
            return reduce(merge, chain([first], results))
        return None

    def collect(self, max_bytes: int) -> pa.Table | None:
        tables, size = [], 0
        for table in self._each(lambda table: table):
            tables.append(table)
            size += table.nbytes
            if size > max_bytes:
                return None
        whole = concatenate(tables, self.schema).unify_dictionaries()
        return whole if whole.nbytes <= max_bytes else None

    def write(self, path: str, *, overwrite: bool = False) -> None:
        self.write_to(direct_store(path), path, overwrite)

    def write_to(self, store: Store, path: str, overwrite: bool = False) -> None:
        """`write`, on a store that this engine cannot open by itself."""
        text = output_format(path)
        with writing(store, path, overwrite, self.inputs) as file:
            if text is not None:
                file.write(text.header(self.schema.names))
                file.writelines(self._each(lambda table: text.pack(text.lines(table))))
            else:
                write_parquet(file, self.schema, self._each(partial(conform, schema=self.schema)))

    def release(self) -> None:
        """Nothing to do: a tally's memory goes with the last reference to it."""

    def _derive(
        self, pieces: Callable[[pa.Schema], Iterator[Piece]], schema: pa.Schema
    ) -> "LocalFrame":
        return LocalFrame(pieces, schema, self.conventions, self.notes, self.inputs)

    def _each(self, function: Callable[[pa.Table], T]) -> Iterator[T]:
        """The function of each table that has rows, in order."""

        def run(piece: Piece) -> list[T]:
            table = piece()
            return [function(table)] if table.num_rows else []

        return chain.from_iterable(map_ahead(run, self._pieces(self.schema)))


class LocalFiles(LocalFrame):
    """Files on this machine or on S3, unopened until their columns or rows are needed."""

    def __init__(self, files: FileSet, inputs: Sequence[str] = ()) -> None:
        self._files = files
        self._pieces = files.pieces
        self.inputs = inputs or [files.store.resolve(file.path) for file in files.files]

    @property
    def schema(self) -> pa.Schema:
        return self._files.inspection.schema

    @property
    def conventions(self) -> Conventions:
        return self._files.inspection.conventions

    @property
    def notes(self) -> Sequence[str]:
        return self._files.inspection.notes

    def partition_values(self, name: str) -> list[str] | None:
        return self._files.partition_values(name)

    def keep_partitions(self, name: str, values: Collection[str]) -> LocalFrame:
        return LocalFiles(self._files.keep_partitions(name, values), self.inputs)

    def select(self, names: Sequence[str]) -> LocalFrame:
        return self._derive(self._pieces, self._files.fields(names))


def _slices(table: pa.Table, schema: pa.Schema) -> Iterator[Piece]:
    for start in range(0, table.num_rows, TABLE_ROWS):
        yield partial(conform, table.slice(start, TABLE_ROWS), schema, keep_codes=True)
