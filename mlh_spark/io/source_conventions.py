"""What the files of a source say of their columns beyond plain types, under the table's names."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mlh_spark.arrays.layouts import declared_order
from mlh_spark.io.data_file import DataFile
from mlh_spark.io.inspection import Inspected
from mlh_spark.io.parquet import Parquet
from mlh_spark.io.store import Store

Spelled = Sequence[tuple[Inspected, Mapping[str, str]]]
"""Each file, with its own name for each column of the table."""


def categorical_columns(store: Store, files: Spelled) -> dict[str, tuple[str, ...]]:
    """The columns that any file has as categorical, with the order that the first one declares."""
    found = {}
    for one, layout, name, own in _parquet_columns(files):
        if own in layout.recorded.categorical and name not in found:
            ordered = (
                layout.recorded.categorical[own] and own in layout.schema.names and not one.packed
            )
            found[name] = _stored_order(store, one.file, own) if ordered else ()
    return found


def unusable_columns(files: Spelled) -> dict[str, str]:
    """Why a model cannot read some columns."""
    return {
        name: layout.recorded.unusable[own]
        for _, layout, name, own in _parquet_columns(files)
        if own in layout.recorded.unusable
    }


def word_columns(files: Spelled, doubtful: Mapping[str, str]) -> frozenset[str] | None:
    """The columns of text files that are not plainly numbers; None for Parquet."""
    if isinstance(files[0][0].layout, Parquet):
        return None
    words = (name for one, spelling in files for name, own in spelling.items() if own in one.words)
    return frozenset([*words, *doubtful])


def _parquet_columns(files: Spelled) -> Iterator[tuple[Inspected, Parquet, str, str]]:
    for one, spelling in files:
        if isinstance(one.layout, Parquet) and any(one.layout.recorded):
            names = {name: name for name in one.file.partitions} | dict(spelling)
            yield from ((one, one.layout, name, own) for name, own in names.items())


def _stored_order(store: Store, file: DataFile, name: str) -> tuple[str, ...]:
    """The order is that of the column's first dictionary page. Parquet keeps it only for text."""
    with suppress(pa.ArrowException):  # damage is reported when the rows are read
        opened = pq.ParquetFile(_SeekableFile(store, file), buffer_size=1 << 16, pre_buffer=False)
        for batch in opened.iter_batches(1, columns=[name], use_threads=False):
            column = pa.chunked_array(batch.columns)
            return declared_order(column) if pa.types.is_dictionary(column.type) else ()
    return ()


class _SeekableFile(io.RawIOBase):
    """A store's file, for a reader that needs only a little of it."""

    def __init__(self, store: Store, file: DataFile) -> None:
        self._store, self._file, self._position = store, file, 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self._store.read_bytes(self._file.path, self._position, len(buffer))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)
