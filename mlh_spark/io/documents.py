"""Stored JSON documents: each kind has a schema, a version, and migrations from older versions."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mlh_spark.errors import InputError

Document = dict[str, Any]
VERSION_KEY = "format_version"


class Keyed(NamedTuple):
    """In a schema: an object with any keys, whose values have this schema."""

    values: Any


class Nullable(NamedTuple):
    """In a schema: null, or a value with this schema."""

    value: Any


class DamagedDocument(ValueError):
    """The content is JSON, but no document of the expected kind."""


@dataclass(frozen=True)
class DocumentFormat:
    """A kind of document.

    In `schema` a dict is an object with at least those keys, a list of one schema is an array, a
    set holds the texts that are allowed, and a type or `object` stands for its values.
    `migrations[n]` makes a document of version n + 1 from one of version n.
    """

    version: int
    schema: Mapping[str, Any]
    migrations: Mapping[int, Callable[[Document], Document]] = field(default_factory=dict)

    def write(self, document: Mapping[str, Any]) -> bytes:
        """The file's content. A document that could not be read back raises `DamagedDocument`."""
        content = _indented({VERSION_KEY: self.version, **document}, "\n")
        _check(json.loads(content), self.schema, "")
        return content.encode() + b"\n"

    def read(self, content: bytes, file: str) -> Document:
        """The document in the current version's form. One that states no version has the first.

        Raises `InputError` for a newer version, `DamagedDocument` where the schema does not hold,
        and another `ValueError` for what is not JSON.
        """
        document = json.loads(content)
        _check(document, {}, "")
        version = document.pop(VERSION_KEY, 1)
        if not isinstance(version, int) or version < 1:
            raise DamagedDocument(f"{VERSION_KEY} is {version!r}")
        if version > self.version:
            raise InputError(
                f"{file} has format version {version}, which is newer than this release reads "
                f"({self.version}); upgrade mlh-spark"
            )
        try:
            for old in range(version, self.version):
                document = self.migrations[old](document)
        except (KeyError, TypeError) as error:
            raise DamagedDocument(f"it is not of version {version}: {error!r}") from None
        _check(document, self.schema, "")
        return document


def _indented(value: Any, newline: str) -> str:
    """JSON with a line for each key or item, but a list of plain values on one line.

    `json` indents in Python code, which is slow for the matrices of a model with many terms.
    """
    inner = newline + " "
    if isinstance(value, dict) and value:
        items = [f"{json.dumps(str(key))}: {_indented(one, inner)}" for key, one in value.items()]
        return "{" + inner + f",{inner}".join(items) + newline + "}"
    if isinstance(value, list | tuple) and value and isinstance(value[0], dict | list | tuple):
        return (
            "[" + inner + f",{inner}".join(_indented(one, inner) for one in value) + newline + "]"
        )
    return json.dumps(value, allow_nan=False)


def _check(value: Any, schema: Any, where: str) -> None:
    match schema, value:
        case Nullable(inner), _:
            if value is not None:
                _check(value, inner, where)
        case Keyed(inner), dict():
            _check(value, dict.fromkeys(value, inner), where)
        case dict(), dict():
            for key, inner in schema.items():
                if key not in value:
                    raise DamagedDocument(f"it lacks {where}/{key}")
                _check(value[key], inner, f"{where}/{key}")
        case list([type() as kind]), list() if set(map(type, value)) <= {kind}:
            pass
        case list([inner]), list():
            for place, item in enumerate(value):
                _check(item, inner, f"{where}/{place}")
        case set(), str() if value in schema:
            pass
        case type(), _ if isinstance(value, int | float if schema is float else schema):
            pass
        case _:
            raise DamagedDocument(f"{where or 'it'} holds {value!r:.60}")
