"""Parsing CSV and TSV whose dialect is known."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mlh_spark.errors import InputError
from mlh_spark.io.formula_escaping import unescape_formulas
from mlh_spark.io.text import TextEncoding, cut_blocks, end_of_lines


@dataclass(frozen=True)
class Delimited:
    """The dialect of one file."""

    encoding: TextEncoding
    delimiter: str
    skip: int  # lines up to and including the header
    header: tuple[str, ...]  # "" for the empty column that a trailing delimiter makes
    padded: bool  # spaces around the cells are layout

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(name, pa.string()) for name in self.header if name])

    def blocks(self, chunks: Iterable[bytes], path: str, skip: int) -> Iterator[bytes]:
        return cut_blocks(self.encoding.to_utf8(chunks, path), skip, self._end_of_records, path)

    def parse(self, block: bytes, names: Sequence[str], path: str) -> pa.Table:
        """These columns of a block of whole records, without its empty rows."""
        if b"\0" in block:
            raise InputError(f"{path} is damaged: it holds zero bytes, which text never does")
        table = self._read(block, names, path)
        if all(column.null_count for column in table.columns):
            whole = self._read(block, self.schema.names, path)
            filled = reduce(pc.or_, map(pc.is_valid, whole.columns))
            table = whole.filter(filled).select(names)
        columns = table.columns
        if self.padded:
            columns = [pc.utf8_trim(column, " ") for column in columns]
        if b"'" in block:
            columns = [unescape_formulas(column) for column in columns]
        return pa.Table.from_arrays(columns, names=names)

    def _end_of_records(self, block: bytes) -> int:
        """Where the last whole record ends. Only a quote that starts a cell opens a string."""
        if b'"' not in block:
            return end_of_lines(block)
        edge = re.escape(self.delimiter) + r"\r\n"
        quoted = rf'"(?:[^"]++|"")*+"(?=[{edge}])|"(?:[^"\r\n]++|"")*+"'
        record = rf'(?:[^"\r\n]++|(?<![^{edge}])(?:{quoted})|(?<=[^{edge}])")*+[\r\n]'
        records = re.match(f"(?:{record})*+".encode(), block)
        return records.end() if records else 0

    def _read(self, block: bytes, names: Sequence[str], path: str) -> pa.Table:
        ragged = []

        def judge(row: pyarrow.csv.InvalidRow) -> str:
            if not row.text.strip(self.delimiter + ' \t"\x1a'):
                return "skip"
            ragged.append(row)
            return "error"

        columns = [name or f"\0{place}" for place, name in enumerate(self.header)]
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=columns, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=judge
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=names,
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid as error:
            if not ragged:
                raise InputError(f"cannot read {path}: {error}") from None
            raise InputError(
                f"{path} has a row of {ragged[0].actual_columns} cells under a header of "
                f"{len(columns)}: {ragged[0].text[:120]!r}. If the file is whole, check its "
                f"quotes, --delimiter (read as {self.delimiter!r}) and --skip"
            ) from None
