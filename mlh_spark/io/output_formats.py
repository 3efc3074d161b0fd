"""The format that an output's name asks for, and the spelling of tables as text."""

import gzip
import json
import re
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.arrow import decimal_text, joined_bytes, plain_type
from mlh_spark.arrays.buffers import strings
from mlh_spark.arrays.times import duration_text, time_text
from mlh_spark.errors import InputError
from mlh_spark.io.formula_escaping import escape_formulas

_DELIMITER_OF_SUFFIX = {"csv": ",", "tsv": "\t", "tab": "\t", "jsonl": None, "ndjson": None}
_NOT_WRITTEN = re.compile(
    r"xls[xmb]?|ods|json|txt|dat|psv|xml|html?|md|ya?ml|pdf|png|svg|jpe?g|feather|arrows?|ipc|orc"
    r"|avro|dta|sav|sas7bdat|xpt|rds|rda|rdata|pkl|pickle|np[yz]|mat|h5|hdf5?|db|sqlite3?|duckdb"
    r"|sql|zip|tar|tgz|7z|gz|gzip|bz2|xz|zst|zstd|lz4"
)
_BATCH_ROWS = 1 << 16


@dataclass(frozen=True)
class TextFormat:
    """CSV, TSV or JSON Lines, in UTF-8."""

    delimiter: str | None  # None for JSON Lines
    gzipped: bool = False

    def header(self, names: list[str]) -> bytes:
        """What a file holds before its rows."""
        if self.delimiter is None:
            return self.pack(b"")
        row = pa.Table.from_arrays([strings([name]) for name in names], names=names)
        return self.pack(self.lines(row))

    def lines(self, table: pa.Table) -> bytes:
        """A line for each row. Cells are quoted only where needed, and nulls are empty cells."""
        nothing, newline = strings(["", "\n"])
        return b"".join(
            joined_bytes(pc.binary_join_element_wise(self._records(batch), nothing, newline))
            for batch in table.to_batches(_BATCH_ROWS)
        )

    def pack(self, content: bytes) -> bytes:
        """A part of the file. Gzipped parts that follow each other are one gzip file."""
        return gzip.compress(content, compresslevel=4, mtime=0) if self.gzipped else content

    def _records(self, batch: pa.RecordBatch) -> pa.Array:
        nothing, null, end, delimiter = strings(["", "null", "}", self.delimiter or ""])
        if self.delimiter is not None:
            cells = [pc.coalesce(_cells(column), nothing) for column in batch.columns]
            return pc.binary_join_element_wise(*cells, delimiter)
        parts = []
        for place, (name, column) in enumerate(zip(batch.schema.names, batch.columns, strict=True)):
            key = f"{',' if place else '{'}{json.dumps(name, ensure_ascii=False)}:"
            parts += [strings([key])[0], pc.coalesce(_json_values(column), null)]
        return pc.binary_join_element_wise(*parts, end, nothing)


def output_format(path: str) -> TextFormat | None:
    """The text format that a name ends in; None for Parquet. Any other format is refused."""
    name = path.rstrip("/").rpartition("/")[2].lower()
    endings = name.split(".")[1:]
    gzipped = endings[-1:] == ["gz"]
    if len(endings) > gzipped and endings[-1 - gzipped] in _DELIMITER_OF_SUFFIX:
        return TextFormat(_DELIMITER_OF_SUFFIX[endings[-1 - gzipped]], gzipped)
    if endings and _NOT_WRITTEN.fullmatch(endings[-1]):
        raise InputError(
            f"cannot write {path}: a table is not written as .{endings[-1]}; end the name in "
            ".parquet, or in .csv, .tsv or .jsonl with or without .gz"
        )
    return None


def is_delimited(path: str) -> bool:
    """Whether the name asks for CSV or TSV, which have no types."""
    text = output_format(path)
    return text is not None and text.delimiter is not None


def _cells(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type) and len(column.dictionary) <= len(column):
        return _cells(column.dictionary).take(column.indices)
    kind = plain_type(column.type)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return column.cast(pa.string())
    text = escape_formulas(_as_text(column))
    special = pc.match_substring_regex(text, '[",;\t\r\n]')
    if not pc.any(special).as_py():
        return text
    return pc.if_else(special, _in_quotes(pc.replace_substring(text, '"', '""')), text)


def _json_values(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type) and len(column.dictionary) <= len(column):
        return _json_values(column.dictionary).take(column.indices)
    kind, text = plain_type(column.type), _as_text(column)
    if pa.types.is_floating(kind):  # JSON has no number for NaN or infinity
        text = pc.if_else(pc.ends_with(text, "nan"), pa.nulls(len(text), pa.string()), text)
        return pc.if_else(pc.ends_with(text, "inf"), _in_quotes(text), text)
    bare = pa.types.is_integer, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_nested
    if any(test(kind) for test in bare):
        return text
    if pc.any(pc.match_substring_regex(text, r'["\\\x00-\x1f]')).as_py():
        for character in '\\"' + "".join(map(chr, range(32))):
            text = pc.replace_substring(text, character, json.dumps(character)[1:-1])
    return _in_quotes(text)


def _as_text(column: pa.Array) -> pa.Array:
    """Values in the spellings that are read back as the same numbers and labels."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_duration(column.type):
        return duration_text(column)
    if pa.types.is_decimal(column.type):  # as a label, the text 1.50 would not be the number 1.5
        return decimal_text(column)
    if pa.types.is_time(column.type):
        return time_text(column)
    if pa.types.is_timestamp(column.type) and column.type.tz is not None:
        column = column.cast(pa.timestamp(column.type.unit, "UTC"))
    try:
        return column.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # nested values, or raw bytes
        spell = (lambda v: json.dumps(v, default=str)) if pa.types.is_nested(column.type) else str
        return pa.array([None if v is None else spell(v) for v in column.to_pylist()], "str")


def _in_quotes(text: pa.Array) -> pa.Array:
    quote, nothing = strings(['"', ""])
    return pc.binary_join_element_wise(quote, text, quote, nothing)
