"""One day's stored counts, and whether they can stand in for reading that day."""

import base64
import json
from collections.abc import Callable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, fields

import pyarrow as pa

from mlh_spark.arrays.arrow import plain_schema
from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.stored_tallies import decode_tally, encode_tally, tally_document
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions

ColumnChoice = Callable[[pa.Schema], list[str]]
"""Which of a source's columns a run needs."""


@dataclass(frozen=True)
class DayCounts:
    name: str  # in the store
    content: bytes | None  # None if it was not held, for lack of room
    schema: pa.Schema
    nbytes: int  # as a table
    source_schema: pa.Schema  # of the files that the day was read with
    conventions: dict[str, str]  # of each column
    notes: list[str]  # the guesses that reading the day's files took

    @staticmethod
    def encode(table: pa.Table, source: Frame, notes: Sequence[str]) -> bytes:
        document = {
            "schema": _schema_text(plain_schema(table.schema)),
            "nbytes": table.nbytes,
            "source_schema": _schema_text(source.schema),
            "conventions": {name: _convention(source, name) for name in table.column_names},
            "notes": list(notes),
        }
        return encode_tally(table, json.dumps(document).encode())

    @staticmethod
    def decode(name: str, content: bytes) -> "DayCounts":
        document = json.loads(tally_document(content))
        schemas = {key: _schema(document[key]) for key in ("schema", "source_schema")}
        return DayCounts(name, content, **document | schemas)

    def table(self) -> pa.Table:
        assert self.content is not None
        return decode_tally(self.content, self.schema)

    def agrees_with(self, source: Frame, columns_of: ColumnChoice) -> bool:
        """Whether reading the day together with `source` would have given the same columns.

        Files that are read together get common types and one decimal mark, so a day that differs
        from the new ones in these must be read with them.
        """
        with suppress(InputError):
            names = columns_of(source.schema)
            return (
                columns_of(self.source_schema) == names
                and all(self.conventions.get(n) == _convention(source, n) for n in names)
                and all(self.schema.field(n).type == source.schema.field(n).type for n in names)
            )
        return False


def _convention(source: Frame, name: str) -> str:
    """How the source spells one column's values. What it says of other columns does not matter."""

    def own(value: object) -> object:
        if isinstance(value, Mapping):
            return value.get(name)
        return name in value if isinstance(value, Set) else value

    return repr([own(getattr(source.conventions, field.name)) for field in fields(Conventions)])


def _schema_text(schema: pa.Schema) -> str:
    return base64.b64encode(schema.serialize()).decode()


def _schema(text: str) -> pa.Schema:
    return pa.ipc.read_schema(pa.py_buffer(base64.b64decode(text)))
