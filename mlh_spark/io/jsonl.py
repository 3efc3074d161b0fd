"""Parsing JSON Lines. Values keep their spelling, as in CSV, so that long ids stay exact."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any

import pyarrow as pa

from mlh_spark.errors import InputError
from mlh_spark.io.dialect import SAMPLE_ROWS
from mlh_spark.io.text import TextEncoding, cut_blocks, end_of_lines


@dataclass(frozen=True)
class JsonLines:
    encoding: TextEncoding
    keys: tuple[str, ...]  # those at the start of any file of the source
    skip: int = 0

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(key, pa.string()) for key in self.keys])

    def blocks(self, chunks: Iterable[bytes], path: str, skip: int) -> Iterator[bytes]:
        return cut_blocks(self.encoding.to_utf8(chunks, path), skip, end_of_lines, path)

    def parse(self, block: bytes, names: Sequence[str], path: str) -> pa.Table:
        records = _records(block, path)
        if len(names) == len(self.keys) and (late := set().union(*records) - set(self.keys)):
            raise InputError(
                f"{path} has the key {min(late)!r} only far from its start; "
                "give the first record that key, with the value null"
            )
        return pa.Table.from_arrays([_column(records, name) for name in names], names=names)


def _column(records: list[dict[str, Any]], name: str) -> pa.Array:
    values = list(map(dict.get, records, repeat(name)))
    try:
        return pa.array(values, pa.string())
    except pa.ArrowTypeError:  # true, false or a nested value
        return pa.array(map(_as_text, values), pa.string())


def _as_text(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False)


def sample_columns(block: bytes, path: str) -> dict[str, list[str]]:
    """Every key in a block, with its values in the first records."""
    records = _records(block, path)
    return {
        key: [_as_text(record.get(key)) or "" for record in records[:SAMPLE_ROWS]]
        for key in dict.fromkeys(chain.from_iterable(records))
    }


def _records(block: bytes, path: str) -> list[dict[str, Any]]:
    lines = list(filter(bytes.strip, block.splitlines()))
    try:
        records = json.loads(
            b"[" + b",".join(lines) + b"]", parse_int=str, parse_float=str, parse_constant=str
        )
        if len(records) == len(lines) and set(map(type, records)) <= {dict}:
            return records
    except (ValueError, RecursionError):
        pass
    line = next((line for line in lines if not _is_object(line)), lines[0])
    raise InputError(
        f"{path} is damaged, or is not JSON Lines with one object a line: "
        f"{line[:120].decode(errors='replace')!r}"
    )


def _is_object(line: bytes) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False
