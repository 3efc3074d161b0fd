"""Reading and writing Parquet files. A damaged one is named."""

import gzip
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from mlh_spark.arrays.arrow import TABLE_ROWS
from mlh_spark.errors import InputError
from mlh_spark.io.data_file import DataFile
from mlh_spark.io.direct import arrow_source, open_stream
from mlh_spark.io.outages import changed_meanwhile, raise_if_outage
from mlh_spark.io.parquet_types import SPARK_SCHEMA, RecordedTypes, recorded_types
from mlh_spark.io.store import Store, is_s3

MAGIC = b"PAR1"
TAIL_BYTES = 32 << 10  # most footers are shorter, and then take one request
_FIELD_ID = b"PARQUET:field_id"
_open = partial(pq.ParquetFile, coerce_int96_timestamp_unit="us")  # as Spark reads them


@dataclass(frozen=True)
class Parquet:
    schema: pa.Schema
    rows: int
    packed: bool  # the whole file is gzipped
    spark_schema: bytes | None  # as JSON, if Spark wrote the file
    recorded: RecordedTypes = field(compare=False)
    field_ids: tuple[int | None, ...] = ()  # by which Iceberg knows its columns
    footer: pq.FileMetaData | None = field(default=None, compare=False)  # kept if it was far away

    def pieces(self, path: str, names: Sequence[str]) -> Iterator[Callable[[], pa.Table]]:
        """Work that threads can share: a row group each, or a part of a very large one."""
        if self.recorded.retyped.keys().isdisjoint(names):
            return self._stored_pieces(path, names)
        return (partial(self.recorded.restore, read) for read in self._stored_pieces(path, names))

    def _stored_pieces(self, path: str, names: Sequence[str]) -> Iterator[Callable[[], pa.Table]]:
        texts = [name for name in names if self.schema.field(name).type == pa.string()]
        with _naming(path):
            whole = _unpacked(path) if self.packed else None
            footer = self.footer or pq.read_metadata(whole or arrow_source(path))

            def reopen(**options: object) -> pq.ParquetFile:
                source = whole or arrow_source(path)
                return _open(source, metadata=footer, read_dictionary=texts, **options)

            for group in range(footer.num_row_groups):
                if footer.row_group(group).num_rows <= 4 * TABLE_ROWS:
                    yield partial(_read_group, reopen, group, names, path)
                    continue
                with reopen(buffer_size=1 << 20, pre_buffer=False) as file:
                    for batch in file.iter_batches(TABLE_ROWS, [group], names):
                        yield partial(pa.Table.from_batches, [batch])


def inspect(store: Store, file: DataFile, packed: bool) -> Parquet:
    """Read the footer alone, unless the whole file is gzipped."""
    with _naming(file.path):
        if packed:
            return _described(gzip.decompress(store.read_bytes(file.path)), file, packed)
        tail = store.read_bytes(file.path, max(file.size - TAIL_BYTES, 0))
        if len(tail) != min(file.size, TAIL_BYTES) and file.table is None:
            raise changed_meanwhile(file.path)
        length = int.from_bytes(tail[-8:-4], "little") + 8
        if tail[-4:] != MAGIC or length > file.size:
            raise OSError("it does not end with a Parquet footer")
        if length > len(tail):
            tail = store.read_bytes(file.path, file.size - length)
        return _described(MAGIC + tail[-length:], file, packed)


def _described(content: bytes, file: DataFile, packed: bool) -> Parquet:
    opened = _open(pa.BufferReader(content))
    footer, schema = opened.metadata, opened.schema_arrow
    ids = [(column.metadata or {}).get(_FIELD_ID) for column in schema] if file.table else []
    metadata = footer.metadata or {}
    recorded = recorded_types(schema, metadata)
    return Parquet(
        recorded.schema(schema),
        footer.num_rows,
        packed,
        metadata.get(SPARK_SCHEMA),
        recorded,
        tuple(None if key is None else int(key) for key in ids),
        footer if is_s3(file.path) else None,
    )


def write_parquet(
    file: BinaryIO, schema: pa.Schema, tables: Iterable[pa.Table], codec: str = "snappy"
) -> None:
    """Write tables of this schema as one file."""
    repeating = [field.name for field in schema if _may_repeat(field.type)]
    with pq.ParquetWriter(file, schema, use_dictionary=repeating, compression=codec) as writer:
        for table in tables:
            writer.write_table(table)


def _may_repeat(kind: pa.DataType) -> bool:
    """Whether a Parquet dictionary is worth the time of building one."""
    return not (pa.types.is_floating(kind) or pa.types.is_nested(kind))


def _unpacked(path: str) -> pa.Buffer:
    with open_stream(path) as stream, gzip.open(stream) as file:
        return pa.py_buffer(file.read())


def _read_group(
    reopen: Callable[[], pq.ParquetFile], group: int, names: Sequence[str], path: str
) -> pa.Table:
    with _naming(path), reopen() as file:
        return file.read_row_group(group, names, use_threads=False)


@contextmanager
def _naming(path: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise changed_meanwhile(path) from None
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (OSError, EOFError, zlib.error, pa.ArrowInvalid, UnicodeError) as error:
        raise_if_outage(error, path)
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is damaged or cut short: {cause}") from None
