"""From the bytes of a text file to blocks of whole UTF-8 lines."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import BinaryIO

from mlh_spark.errors import InputError
from mlh_spark.io.outages import raise_if_outage

MAX_LINE_BYTES = 4 << 20
BLOCK_BYTES = 8 << 20
HEAD_BYTES = 1 << 18
GZIP_MAGIC = b"\x1f\x8b"

_MARKS = (  # UTF-32 first, since its mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LINE_END = re.compile(rb"\r\n?|\n")


@dataclass(frozen=True)
class TextEncoding:
    """A file's encoding; the name None means ASCII so far, to be decided where that ends."""

    name: str | None

    @property
    def keeps_line_ends(self) -> bool:
        """Whether the raw bytes can be cut into lines."""
        return self.name is None or "\n".encode(self.name) == b"\n"

    def to_utf8(self, chunks: Iterable[bytes], path: str) -> Iterator[bytes]:
        name, decoder = self.name, None
        for chunk in chain(chunks, [b""]):
            if decoder is None and name in (None, "utf-8") and chunk.isascii():
                yield chunk
                continue
            name = name or _guess_beyond_ascii(chunk, path)
            decoder = decoder or codecs.getincrementaldecoder(name)()
            try:
                yield decoder.decode(chunk, final=not chunk).encode()
            except UnicodeError as error:
                raise InputError(
                    f"{path} is damaged or is not {name} text ({error}); "
                    "name its encoding with --encoding"
                ) from None


def detect_encoding(head: bytes, path: str) -> TextEncoding:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return TextEncoding(name)
    even, odd = head[0:2000:2].count(0), head[1:2000:2].count(0)
    if max(even, odd) > min(len(head), 2000) / 10 + 4 * min(even, odd):
        return TextEncoding("utf-16-be" if even > odd else "utf-16-le")
    if 0 in head[:2000]:
        raise InputError(f"{path} is damaged, or is not Parquet, CSV, TSV or JSON Lines")
    return TextEncoding(None if head.isascii() else _guess_beyond_ascii(head, path))


def _guess_beyond_ascii(sample: bytes, path: str) -> str:
    """UTF-8 if most of it is, or Windows-1252 if its accents stand singly as in Western words."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    text = decoder.decode(sample, final=len(sample) < HEAD_BYTES)
    invalid = len(re.findall("[\udc80-\udcff]", text))
    if invalid <= len(re.findall("[^\x00-\x7f\udc80-\udcff]", text)):
        return "utf-8"
    if 2 * sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample))) <= invalid:
        return "cp1252"

    from charset_normalizer import from_bytes

    likely = from_bytes(sample).best()
    raise InputError(
        f"{path} is neither UTF-8 nor Windows-1252; name its encoding, "
        f"as in --encoding {likely.encoding if likely else 'cp1251'}"
    )


def read_chunks(file: BinaryIO, path: str) -> Iterator[bytes]:
    """A file's bytes, unpacked if it is gzipped."""
    try:
        packed = file.read(2) == GZIP_MAGIC
        file.seek(0)
        stream = gzip.GzipFile(fileobj=file) if packed else file
        while chunk := stream.read(BLOCK_BYTES):
            yield chunk
    except (OSError, EOFError, zlib.error) as error:
        raise_if_outage(error, path)
        raise InputError(f"{path} is damaged or cut short: {error}") from None


def unpack_head(head: bytes, limit: int, path: str) -> bytes:
    """Up to `limit` bytes from the start of a gzip file, of which `head` may be only a part."""
    unpacked = bytearray()
    stream = gzip.GzipFile(fileobj=io.BytesIO(head))
    try:
        while len(unpacked) < limit and (chunk := stream.read1(limit - len(unpacked))):
            unpacked += chunk
    except (OSError, EOFError, zlib.error) as error:
        if not isinstance(error, EOFError) or len(head) < limit:
            raise InputError(f"{path} is damaged or cut short: {error}") from None
    return bytes(unpacked)


def end_of_lines(block: bytes, start: int = 0, stop: int | None = None) -> int:
    """Where the last whole line ends; 0 if there is none."""
    line_feed = block.rfind(b"\n", start, stop)
    return max(line_feed, block.rfind(b"\r", max(start, line_feed), stop)) + 1


def check_line_lengths(block: bytes, path: str) -> None:
    start = 0
    while len(block) - start > MAX_LINE_BYTES:
        start = end_of_lines(block, start, start + MAX_LINE_BYTES + 1)
        if not start:
            raise InputError(
                f"{path} has a line longer than the limit of {MAX_LINE_BYTES >> 20} MB"
            )


def cut_blocks(
    chunks: Iterable[bytes], skip: int, end_of_records: Callable[[bytes], int], path: str
) -> Iterator[bytes]:
    """Blocks of whole records, without the byte-order mark and the first `skip` lines."""
    rest = b""
    for number, chunk in enumerate(chain(chunks, [b"\n"])):
        block = rest + chunk if number else chunk.removeprefix(codecs.BOM_UTF8)
        check_line_lengths(block, path)
        start = 0
        while skip and (line_end := _LINE_END.search(block, start)):
            start, skip = line_end.end(), skip - 1
        block = block[start:]
        end = 0 if skip else end_of_records(block)
        if end and not block[:end].isspace():
            yield block[:end]
        rest = block[end:]
        if len(rest) > MAX_LINE_BYTES:
            break
    if rest:
        line = _LINE_END.split(rest[:120])[0].decode(errors="replace")
        raise InputError(f"{path} is cut short or has a quote that is never closed, at {line!r}")
