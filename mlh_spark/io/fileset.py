"""Many files as one table: their common columns, and each file's way into them."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.arrow import conform, select_fields
from mlh_spark.arrays.buffers import strings, to_arrow
from mlh_spark.errors import ChangedMeanwhile, InputError
from mlh_spark.io.data_file import DataFile
from mlh_spark.io.delimited import Delimited
from mlh_spark.io.dialect import Mark, choose_decimal
from mlh_spark.io.direct import open_stream
from mlh_spark.io.inspection import FileLayout, Inspected, inspect
from mlh_spark.io.jsonl import JsonLines
from mlh_spark.io.listing import list_files
from mlh_spark.io.options import Conventions, ReadOptions
from mlh_spark.io.parquet import Parquet
from mlh_spark.io.requests import in_parallel
from mlh_spark.io.source_conventions import categorical_columns, unusable_columns, word_columns
from mlh_spark.io.store import Store
from mlh_spark.io.text import read_chunks

Piece = Callable[[], pa.Table]
"""Some rows, read when it is called, on any thread."""


@dataclass(frozen=True)
class Part:
    """One file of the table."""

    file: DataFile
    layout: FileLayout
    packed: bool
    spelling: dict[str, str]  # this file's name for each column of the table that it holds
    constants: dict[str, str | None]  # the columns that its folders or its table's log give

    def pieces(self, schema: pa.Schema) -> Iterator[Piece]:
        """Read the file from this machine's disk, or from S3."""
        path = self.file.path
        if isinstance(self.layout, Parquet):
            for piece in self.layout.pieces(path, self._own_names(schema)):
                yield partial(self._align, piece, schema)
        else:
            with open_stream(path) as file:
                yield from self.parse(read_chunks(file, path), schema, self.layout.skip)

    def parse(self, chunks: Iterable[bytes], schema: pa.Schema, skip: int) -> Iterator[Piece]:
        """Parse a run of whole lines of a text file, after its first `skip` lines."""
        assert not isinstance(self.layout, Parquet)
        for block in self.layout.blocks(chunks, self.file.path, skip):
            piece = partial(self.layout.parse, block, self._own_names(schema), self.file.path)
            yield partial(self._align, piece, schema)

    def _own_names(self, schema: pa.Schema) -> list[str]:
        names = [self.spelling[name] for name in schema.names if name in self.spelling]
        return names or self.layout.schema.names[:1]  # one column at least, to count the rows

    def _align(self, piece: Piece, schema: pa.Schema) -> pa.Table:
        table = piece()
        if not schema.names:
            return table.select([])
        columns = []
        for field in schema:
            if field.name in self.spelling:
                columns.append(table[self.spelling[field.name]])
            elif (value := self.constants.get(field.name)) is not None:
                codes = to_arrow(np.zeros(table.num_rows, np.int32))
                columns.append(pa.DictionaryArray.from_arrays(codes, strings([value])))
            else:
                columns.append(pa.nulls(table.num_rows, field.type))
        try:
            return conform(pa.Table.from_arrays(columns, schema.names), schema, keep_codes=True)
        except pa.ArrowInvalid as error:
            raise InputError(f"{self.file.path} does not fit the other files: {error}") from None


class Inspection(NamedTuple):
    parts: list[Part]
    schema: pa.Schema
    conventions: Conventions
    notes: list[str]
    doubts: dict[str, str]  # why a column cannot be used as it is


@dataclass(frozen=True)
class FileSet:
    """The files of a source. None is opened until `inspection` is asked for."""

    store: Store
    path: str
    files: Sequence[DataFile]
    options: ReadOptions
    listing_notes: Sequence[str]

    @classmethod
    def find(cls, store: Store, path: str, options: ReadOptions) -> "FileSet":
        files, notes = list_files(store, path, options.format)
        return cls(store, path, files, options, notes)

    @property
    def snapshots(self) -> list[dict[str, str]]:
        """The version of each table that the files are live in."""
        return [table.to_json() for table in dict.fromkeys(f.table for f in self.files) if table]

    def partition_values(self, name: str) -> list[str] | None:
        name = self._partition_named(name)
        if any(file.logged is not None and name not in file.partitions for file in self.files):
            return None  # a table's files from before it was partitioned so
        values = {file.partitions[name] for file in self.files if name in file.partitions}
        return sorted(value for value in values if value is not None) if values else None

    def keep_partitions(self, name: str, values: Collection[str]) -> "FileSet":
        name = self._partition_named(name)
        kept = [file for file in self.files if file.partitions.get(name) in values]
        if not kept:
            raise InputError(f"{self.path} has no folder {name}=… for {sorted(values)}")
        notes = list(self.listing_notes)
        if unplaced := [file for file in self.files if file.partitions.get(name) is None]:
            notes.append(
                f"{len(unplaced)} file(s) were not read because their folders give no value of "
                f"{name!r}, such as {unplaced[0].path}"
            )
        return replace(self, files=kept, listing_notes=notes)

    def _partition_named(self, wanted: str) -> str:
        """The folders' own spelling of a name, which may be in another letter case."""
        names = {name for file in self.files for name in file.partitions}
        alike = [name for name in names if name.casefold() == wanted.casefold()]
        return alike[0] if len(alike) == 1 else wanted

    def fields(self, names: Sequence[str]) -> pa.Schema:
        """These columns, for use. Doubts about the other columns do not matter."""
        for name in names:
            if name in self.inspection.doubts:
                raise InputError(f"{self.path}: {self.inspection.doubts[name]}")
        return select_fields(self.inspection.schema, names)

    def pieces(self, schema: pa.Schema) -> Iterator[Piece]:
        for part in self.inspection.parts:
            yield from part.pieces(schema)

    @cached_property
    def inspection(self) -> Inspection:
        found = list(filter(None, in_parallel(self.store, self._inspect, self.files)))
        if not found:
            raise InputError(f"{self.path} is empty")
        found = _of_one_format(found)
        parts, types = _match_columns(found)
        schema = _schema(parts, types)

        decimal, doubts = self.options.decimal, dict[str, str]()
        if decimal is None:
            decimal, doubts = _decimal_mark(found, parts)
        for name in (name for one in found for name in one.repeated):
            doubts[name] = f"two columns are named {name!r}; rename one of them"
        guesses = {topic: note for one in reversed(found) for topic, note in one.notes.items()}
        notes = [*self.listing_notes, *guesses.values(), *_absent_columns(parts, types)]
        files = [(one, part.spelling) for one, part in zip(found, parts, strict=True)]
        doubts |= unusable_columns(files)
        conventions = Conventions(
            decimal,
            self.options.na,
            categorical_columns(self.store, files),
            {field.name: field.type.unit for field in schema if pa.types.is_duration(field.type)},
            word_columns(files, doubts),
        )
        return Inspection(parts, schema, conventions, notes, doubts)

    def _inspect(self, file: DataFile) -> Inspected | None:
        try:
            return inspect(self.store, file, self.options)
        except ChangedMeanwhile:
            if file.table is None or self.store.exists(file.path):
                raise
        raise InputError(
            f"{file.path} is missing, though the log of {file.table.root} lists it as live"
        )


def _of_one_format(found: list[Inspected]) -> list[Inspected]:
    for one in found:
        if type(one.layout) is not type(found[0].layout):
            raise InputError(
                f"{found[0].file.path} and {one.file.path} are in different formats; "
                "choose one with --format or a glob"
            )
    if isinstance(found[0].layout, JsonLines):  # writers leave out the keys of null values
        keys = tuple(dict.fromkeys(key for one in found for key in one.layout.schema.names))
        return [
            replace(one, layout=replace(one.layout, keys=keys))
            for one in found
            if isinstance(one.layout, JsonLines)
        ]
    return found


def _match_columns(found: Sequence[Inspected]) -> tuple[list[Part], dict[str, pa.DataType]]:
    """Match columns by name, whatever their order, letter case or width."""
    sources = [_column_sources(one) for one in found]
    partitions = {name for _, constants in sources for name in constants}
    types: dict[str, pa.DataType] = {}
    parts: list[Part] = []
    for one, (stored, constants) in zip(found, sources, strict=True):
        own = select_fields(one.layout.schema, list(stored.values()))
        unmatched = {_folded(name): name for name in types.keys() - stored.keys()}
        spelling = {
            (name if name in types else unmatched.pop(_folded(name), name)): own_name
            for name, own_name in stored.items()
            if name not in constants
        }
        same_table = one.file.table is not None and one.file.table is found[0].file.table
        shared = len(spelling.keys() & types.keys())
        if parts and not same_table and 2 * shared < min(len(spelling), len(types)):
            raise InputError(
                f"{one.file.path} has the columns {own.names}, "
                f"but {found[0].file.path} has {found[0].layout.schema.names}"
            )
        for name, own_name in spelling.items():
            if name not in partitions:
                kind = own.field(own_name).type
                types[name] = _common_type(types.get(name, kind), kind, name, one.file.path)
        parts.append(Part(one.file, one.layout, one.packed, spelling, constants))
    return parts, types


def _column_sources(one: Inspected) -> tuple[dict[str, str], dict[str, str | None]]:
    """The file's name for each column that it stores, and the value of each that it need not."""
    table, names, constants = one.file.table, one.layout.schema.names, one.file.partitions
    if table is None or not isinstance(one.layout, Parquet):
        return {name: name for name in names}, constants
    stored = table.file_names(names, one.layout.field_ids)
    if table.partitions_in_files:
        constants = {name: value for name, value in constants.items() if name not in stored}
    return stored, constants


def _schema(parts: Sequence[Part], types: dict[str, pa.DataType]) -> pa.Schema:
    """A table's columns stand in its own order. Folders' values are text unless it types them."""
    tables = filter(None, dict.fromkeys(part.file.table for part in parts))
    declared = {column.name: column.type for table in tables for column in table.columns or ()}
    constants = {
        name: kind if _has_one_spelling(kind := declared.get(name, pa.string())) else pa.string()
        for part in parts
        for name in part.constants
    }
    return pa.schema((declared | types | constants).items())


def _has_one_spelling(kind: pa.DataType) -> bool:
    return pa.types.is_signed_integer(kind) or kind in (pa.bool_(), pa.date32(), pa.float64())


def _folded(name: str) -> str:
    return name.strip().casefold()


def _common_type(seen: pa.DataType, new: pa.DataType, name: str, path: str) -> pa.DataType:
    if seen == new:
        return seen
    if pa.string() in (seen, new) and (pa.types.is_integer(seen) or pa.types.is_integer(new)):
        return pa.string()
    try:
        schemas = [pa.schema([(name, seen)]), pa.schema([(name, new)])]
        common = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        raise InputError(
            f"column {name!r} holds {new} in {path}, but {seen} in the files before it"
        ) from None
    return pa.float64() if pa.types.is_floating(common) else common


def _decimal_mark(found: Sequence[Inspected], parts: Sequence[Part]) -> tuple[str, dict[str, str]]:
    marks: dict[str, set[Mark]] = {}
    for one, part in zip(found, parts, strict=True):
        for name, own_name in part.spelling.items():
            marks.setdefault(name, set()).update(one.marks.get(own_name, ()))
    layouts = [part.layout for part in parts if isinstance(part.layout, Delimited)]
    return choose_decimal(marks, any(layout.delimiter == ";" for layout in layouts))


def _absent_columns(parts: Sequence[Part], names: Iterable[str]) -> Iterator[str]:
    for name in names:
        if lacking := [part.file.path for part in parts if name not in part.spelling]:
            yield (
                f"column {name!r} is absent from {len(lacking)} of {len(parts)} files, such as "
                f"{lacking[0]}, and is missing in their rows"
            )
