"""Stored documents are held to their schema, and old ones are migrated."""

import json

import pytest

from mlh_spark.errors import InputError
from mlh_spark.io.documents import DamagedDocument, DocumentFormat, Keyed, Nullable

SCHEMA = {"kind": {"a", "b"}, "sizes": [float], "parts": Keyed({"name": Nullable(str)})}
FORMAT = DocumentFormat(
    3, SCHEMA, {1: lambda old: old | {"sizes": [old["size"]]}, 2: lambda old: old | {"parts": {}}}
)
WHOLE = {"kind": "a", "sizes": [1, 2.5], "parts": {"x": {"name": None}}, "later": True}


def read(document):
    return FORMAT.read(json.dumps(document).encode(), "the file")


def test_a_document_reads_back_with_keys_that_the_schema_lacks():
    assert FORMAT.read(FORMAT.write(WHOLE), "the file") == WHOLE


def test_migrations_run_in_order_from_the_stated_version():
    assert read({"kind": "b", "size": 4}) == {"kind": "b", "size": 4, "sizes": [4], "parts": {}}
    assert read({"format_version": 2, "kind": "b", "sizes": []})["sizes"] == []
    with pytest.raises(DamagedDocument, match="size"):
        read({"kind": "b"})
    with pytest.raises(InputError, match="upgrade"):
        read({"format_version": 4})


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({"kind": "c"}, "/kind"),
        ({"kind": ["a"]}, "/kind"),
        ({"sizes": [1, "2"]}, "/sizes/1"),
        ({"sizes": None}, "/sizes"),
        ({"parts": []}, "/parts"),
        ({"parts": {"x": {}}}, "/parts/x/name"),
        ({"parts": {"x": {"name": 1}}}, "/parts/x/name"),
    ],
)
def test_damage_is_placed_and_never_written(change, place):
    with pytest.raises(DamagedDocument, match=place):
        read(WHOLE | change | {"format_version": 3})
    with pytest.raises(DamagedDocument, match=place):
        FORMAT.write(WHOLE | change)
