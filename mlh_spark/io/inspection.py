"""What one file is, from a look at its start or its footer."""

import codecs
import re
from contextlib import suppress
from dataclasses import dataclass, field

from mlh_spark.errors import InputError
from mlh_spark.io import parquet
from mlh_spark.io.data_file import DataFile
from mlh_spark.io.delimited import Delimited
from mlh_spark.io.dialect import Mark, holds_words, sniff
from mlh_spark.io.foreign_formats import refuse_foreign_format
from mlh_spark.io.jsonl import JsonLines, sample_columns
from mlh_spark.io.options import ReadOptions
from mlh_spark.io.outages import changed_meanwhile, raise_if_outage
from mlh_spark.io.store import Store
from mlh_spark.io.text import (
    GZIP_MAGIC,
    HEAD_BYTES,
    MAX_LINE_BYTES,
    TextEncoding,
    check_line_lengths,
    detect_encoding,
    end_of_lines,
    unpack_head,
)

FileLayout = parquet.Parquet | Delimited | JsonLines

_TOTAL = re.compile(
    rb'(?i)[\r\n]([,;\t]*"?(?:(?:grand )?totals?|sum|summe|gesamt):?"?[,;\t][^\r\n]*)[\s,;]*\Z'
)


@dataclass(frozen=True)
class Inspected:
    file: DataFile
    layout: FileLayout
    packed: bool = False
    notes: dict[str, str] = field(default_factory=dict)  # by topic, to say each only once
    marks: dict[str, set[Mark]] = field(default_factory=dict)
    repeated: list[str] = field(default_factory=list)
    words: list[str] = field(default_factory=list)  # a text file's columns that are not numbers


def inspect(store: Store, file: DataFile, options: ReadOptions) -> Inspected | None:
    """None if the file holds nothing, not even a header."""
    named = options.format or file.named_format
    if named == "parquet" and not file.name.endswith(".gz"):
        with suppress(InputError):  # one request; if it fails, the file's start tells why
            return Inspected(file, parquet.inspect(store, file, packed=False))
    head, packed = _read_head(store, file, len(parquet.MAGIC) + 1024)
    refuse_foreign_format(head, file.path)
    if named == "parquet" or (head.startswith(parquet.MAGIC + b"\x15") and not options.format):
        return Inspected(file, parquet.inspect(store, file, packed), packed)

    encoding, text = _read_text(store, file, options, HEAD_BYTES)
    notes = {}
    if encoding.name == "cp1252" and not options.encoding:
        notes["encoding"] = f"{file.path} is not UTF-8 and was read as Windows-1252 (--encoding)"
    if named == "jsonl" or (named is None and text.lstrip().startswith("{")):
        start = _read_text(store, file, options, MAX_LINE_BYTES)[1].encode()
        sample = sample_columns(start, file.path)
        words = [key for key, cells in sample.items() if holds_words(cells, options.na)]
        layout = JsonLines(encoding, tuple(sample))
        return Inspected(file, layout, packed, notes, words=words) if sample else None

    sniffed = sniff(text, encoding, options)
    if sniffed is None:
        return None
    if sniffed.title and not sniffed.title.startswith("sep="):
        notes["title"] = (
            f"the header of {file.path} was found on line {sniffed.dialect.skip}, "
            f"below {sniffed.title[:60]!r} (--skip)"
        )
    if sniffed.row_names:
        notes["row names"] = (
            f"the header of {file.path} has one name too few, so the first cell of each row was "
            "read as the row's name, as in R"
        )
    if not packed and (
        total := _TOTAL.search(store.read_bytes(file.path, max(file.size - 4096, 0)))
    ):
        notes["total"] = (
            f"the last row of {file.path} looks like a total, and was read as data: "
            f"{total[1].decode(errors='replace')[:60]!r}"
        )
    return Inspected(
        file, sniffed.dialect, packed, notes, sniffed.marks, sniffed.repeated, sniffed.words
    )


def _read_head(store: Store, file: DataFile, length: int) -> tuple[bytes, bool]:
    try:
        head = store.read_bytes(file.path, 0, length)
        if not head.startswith(GZIP_MAGIC):
            return head, False
        head = store.read_bytes(file.path, 0, 2 * length + HEAD_BYTES)
    except FileNotFoundError:
        raise changed_meanwhile(file.path) from None
    except OSError as error:
        raise_if_outage(error, file.path)
        raise InputError(f"cannot read {file.path}: {error.strerror or error}") from None
    return unpack_head(head, length, file.path), True


def _read_text(
    store: Store, file: DataFile, options: ReadOptions, length: int
) -> tuple[TextEncoding, str]:
    """The whole lines in about the first `length` bytes, or in more if they are very long."""
    head, _ = _read_head(store, file, length)
    encoding = (
        TextEncoding(options.encoding) if options.encoding else detect_encoding(head, file.path)
    )
    chunks = encoding.to_utf8([head], file.path)
    if len(head) < length:
        block = b"".join(chunks)
    else:
        block = next(chunks)
        check_line_lengths(block, file.path)
        block = block[: end_of_lines(block)]
        if len(block.splitlines()) <= (options.skip or 0) + 1:
            return _read_text(store, file, options, 4 * length)
    return encoding, block.removeprefix(codecs.BOM_UTF8).decode()
