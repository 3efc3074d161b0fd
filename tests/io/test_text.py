import csv
import gzip
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlh_spark.engines.sources import open_frame
from mlh_spark.errors import InputError
from mlh_spark.io import text
from mlh_spark.io.delimited import Delimited

CLEAN = 'clé,id,note\ncafé,007,"a, ""b""; c"\ncafe,7,"two\nlines"\nNA,,5" disk\n'
ROWS = [
    {"clé": "café", "id": "007", "note": 'a, "b"; c'},
    {"clé": "cafe", "id": "7", "note": "two\nlines"},
    {"clé": "NA", "id": None, "note": '5" disk'},
]


def with_delimiter(mark):
    return CLEAN.replace(",", mark).replace(f"a{mark} ", "a, ")


def with_line_end(end):
    return CLEAN.replace("\n", end).replace(f"two{end}", "two\n")


SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "semicolons": with_delimiter(";").encode(),
    "tabs": with_delimiter("\t").encode(),
    "excel hint": b"sep=;\n" + with_delimiter(";").encode(),
    "crlf": with_line_end("\r\n").encode(),
    "cr": with_line_end("\r").encode(),
    "no last line end": CLEAN.rstrip().encode(),
    "empty rows": ("\n" + CLEAN.replace("note\n", "note\n\n,,\n  \n") + ",,\n\n").encode(),
    "title": ("Clicks, by page\nMarch\n\n" + CLEAN).encode(),
    "padded title": ("Clicks,,\n,,\n" + CLEAN).encode(),
    "spaces in the header": CLEAN.replace("clé,id,", " clé ,id ,").encode(),
    "trailing delimiters": with_line_end(",\n").encode(),
    "other order": 'id,note,clé\n007,"a, ""b""; c",café\n7,"two\nlines",cafe\n,5" disk,NA'.encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(name, saved, rows):
    assert rows(saved(SAVED[name])) == ROWS


def test_a_folder_of_all_those_files(engine, tmp_path, rows):
    for name, content in SAVED.items():
        (tmp_path / f"{name} [1] 5%+.csv").write_bytes(content)
    frame = open_frame(tmp_path, engine=engine)
    assert rows(frame) == ROWS * len(SAVED)
    assert any("Windows-1252" in note for note in frame.notes)
    assert any("--skip" in note for note in frame.notes)


@settings(max_examples=150)
@given(
    st.lists(st.tuples(*[st.text('aé",;\n\r ', min_size=1, max_size=4)] * 2), max_size=6),
    st.integers(1, 9),
)
def test_cells_survive_any_cut_into_chunks(records, size):
    written = io.StringIO()
    csv.writer(written).writerows(records)
    content = b"a,b\n" + written.getvalue().encode()
    dialect = Delimited(text.TextEncoding("utf-8"), ",", 1, ("a", "b"), padded=False)
    chunks = [content[start : start + size] for start in range(0, len(content), size)]
    tables = [dialect.parse(block, ["a", "b"], "f") for block in dialect.blocks(chunks, "f", 1)]
    assert [tuple(row.values()) for table in tables for row in table.to_pylist()] == records


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_far_into_the_file(encoding, saved, rows):
    content = "a,b\n" + "x,1\n" * 100_000 + "é,2\n"
    assert rows(saved(content.encode(encoding)))[-1] == {"a": "é", "b": "2"}


def test_another_code_page_needs_its_flag(saved, rows):
    content = "город,n\nМосква,1\n".encode("cp1251")
    with pytest.raises(InputError, match="encoding="):
        rows(saved(content))
    assert rows(saved(content, encoding="cp1251")) == [{"город": "Москва", "n": "1"}]


def test_a_row_of_totals_gets_a_warning(saved):
    assert "'Total,3'" in saved("g,n\na,1\nb,2\nTotal,3\n").notes[0]
    assert not saved("g,n\nTotal,3\nb,2\n").notes


def test_flags_override_the_guesses(saved, rows):
    frame = saved("x,y\na b\n1,5 2\n", delimiter=" ", skip=1, decimal=",", na=["?"])
    assert rows(frame) == [{"a": "1,5", "b": "2"}]
    assert (frame.conventions.decimal, frame.conventions.missing) == (",", ("?",))


def test_unnamed_repeated_and_single_columns(saved, rows):
    assert saved(",a\n0,x\n1,y\n").schema.names == ["column_1", "a"]
    assert rows(saved("a\nx\ny;z\nw\n")) == [{"a": "x"}, {"a": "y;z"}, {"a": "w"}]
    assert rows(saved("a, b\nx, y\n")) == [{"a": "x", "b": "y"}]
    frame = saved("a,b,a\n1,2,3\n")
    assert rows(frame.select(["b"])) == [{"b": "2"}]
    with pytest.raises(InputError, match="two columns are named 'a'"):
        frame.select(["a"])


def test_a_row_is_kept_when_only_the_selected_cells_are_empty(saved, rows):
    assert rows(saved("a,b\n,1\n,\nx,2\n").select(["a"])) == [{"a": None}, {"a": "x"}]


@pytest.mark.parametrize(
    ("content", "decimal"),
    [
        ("g;x\na;1,5\nb;2,250\n", ","),
        ("g;x\n1.2;0,125\n", ","),
        ('g,x\na,"1,5"\n', ","),
        ("g;x\na;1.5\nb;2.250\n", "."),
        ("g,x\na,1.250\n", "."),
    ],
)
def test_decimal_marks(content, decimal, saved):
    assert saved(content).select(["g", "x"]).conventions.decimal == decimal


@pytest.mark.parametrize("content", ["g;x\na;1,250\n", "g;x\na;1.250\n", 'g,x\n0.5,"1,250"\n'])
def test_an_ambiguous_mark_matters_only_in_a_used_column(content, saved):
    assert saved(content).tally(["g"]).count() == 1
    with pytest.raises(InputError, match=r"'x'.*1.250.*decimal="):
        saved(content).tally(["x"])
    assert saved(content, decimal=",").tally(["x"]).count() == 1


DAMAGED = {
    "a row of 2 cells": b"a,b,c\n1,2,3\n4,5,6\n7,8",
    "a row of 3 cells": b"a,b\n1,2,3\n4,5,6\n",
    "never closed": b'a,b\n1,"x\n2,y\n3,"z\n',
    "cut short": gzip.compress(b"a,b\n" + b"1,2\n" * 200_000)[:-20],
    "longer than the limit": b"a,b\n1," + b"x" * (text.MAX_LINE_BYTES + 1) + b"\n",
    "workbook": b"PK\x03\x04rest",
    "is not utf-8": "a,b\né,é\n".encode() + b"1,\xff\n",
    "empty": b"\n\n",
    "is damaged": b"a,b\n" + b"1,2\n" * 1000 + b"3,\0\0\0\0",
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_a_damaged_file_is_named(cause, saved):
    with pytest.raises(InputError, match=rf"data\.csv.*{cause}"):
        saved(DAMAGED[cause]).count()


def test_json_lines_keep_their_spelling(engine, saved, rows):
    lines = '{"id": 9007199254740993, "y": true}\r\n\n{"id": "007", "x": 1.50, "y": null}'
    assert rows(saved(gzip.compress(lines.encode("utf-8-sig")), "a.jsonl.gz", engine)) == [
        {"id": "9007199254740993", "y": "true", "x": None},
        {"id": "007", "y": None, "x": "1.50"},
    ]


def test_broken_json_is_quoted(saved):
    with pytest.raises(InputError, match=r"a\.jsonl.*'{\"a\": 2'"):
        saved('{"a": 1}\n{"a": 2', "a.jsonl").count()


def test_spark_divides_large_files_unless_cells_hold_line_breaks(
    spark, tmp_path, monkeypatch, rows
):
    from mlh_spark.engines.spark import scan_text
    from mlh_spark.engines.spark.session import setting

    monkeypatch.setattr(scan_text, "SPLIT_BYTES", 0)
    body = "".join(f'é{n};"x;{n}"\r\n' for n in range(3000))
    (tmp_path / "a b.csv").write_bytes(f"Title\r\n\r\nk;v\r\n{body}".encode("cp1252"))
    (tmp_path / "b.csv").write_text("k,v\n" + 'q,"two\nlines"\n' * 2000)
    (tmp_path / "c.csv.gz").write_bytes(gzip.compress("v,k\n1,z\n".encode("utf-8-sig")))
    with setting(spark, "spark.sql.files.maxPartitionBytes", "20000"):
        df = open_frame(tmp_path / "a b.csv", engine="spark").df
        assert df.selectExpr("spark_partition_id()").distinct().count() == 3
        found = rows(open_frame(tmp_path, engine="spark"))
    assert sorted(found, key=str) == sorted(rows(open_frame(tmp_path)), key=str)
    assert len(found) == 5001
