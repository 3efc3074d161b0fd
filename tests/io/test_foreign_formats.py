"""Files as other programs save them: read if they are text, and named if they are not."""

import bz2
import io
import lzma
import pickle
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from mlh_spark.engines.sources import open_frame
from mlh_spark.errors import InputError

ROWS = pd.DataFrame({"g": ["a", "b"], "y": [1.5, 2.5]})


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(buffer):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")


FOREIGN = [
    ("Stata", written(lambda buffer: ROWS.to_stata(buffer, version=114))),
    ("Stata", written(lambda buffer: ROWS.to_stata(buffer, version=118))),
    ("an Excel workbook", written(workbook)),
    ("Feather", written(ROWS.to_feather)),
    ("pickle", pickle.dumps(ROWS)),
    ("HTML", b"<!DOCTYPE html>" + ROWS.to_html().encode()),
    ("bzip2", bz2.compress(b"g,y\n", 1)),
    ("xz", lzma.compress(b"g,y\n")),
    ("zstd", pa.compress(b"g,y\n", "zstd", asbytes=True)),
]


@pytest.mark.parametrize(("kind", "content"), FOREIGN, ids=[kind for kind, _ in FOREIGN])
def test_a_format_that_is_not_read_is_named(saved, kind, content):
    with pytest.raises(InputError, match=f"{kind}.*save it as CSV or Parquet"):
        saved(content).count()


@pytest.mark.parametrize("first", ["ORC", "Obj", "PK", "BZh9", "X", "ARROW1", "$FL2"])
def test_a_column_name_is_not_taken_for_a_format(saved, rows, first):
    assert rows(saved(f"{first},y\n1,2\n")) == [{first: "1", "y": "2"}]


def test_the_row_names_of_r_are_a_column(engine, data, rows):
    path = data / "faults" / "row_names.tsv"
    frame = open_frame(path, engine=engine)
    expected = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
    assert rows(frame.select(list(expected))) == expected.to_dict("records")
    assert frame.schema.names[0] == "column_1"
    assert "row's name" in frame.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        '"g" "y"\n"1" "a b" 1.5\n"2" "c" NA\n',  # write.table(rows)
        '"g","y"\r\n"Mazda RX4","a b",1.5\r\n"Valiant","c",NA\r\n',  # sep = ","
        "g\ty\n1\ta b\t1.5\n2\tc\tNA\n",  # sep = "\t", quote = FALSE
        '"g" "y"\n"a b" 1.5\n"c" NA\n',  # row.names = FALSE
    ],
)
def test_the_dialects_of_write_table(saved, rows, text):
    found = rows(saved(text, "table.txt").select(["g", "y"]))
    assert found == [{"g": "a b", "y": "1.5"}, {"g": "c", "y": "NA"}]


@pytest.mark.parametrize("text", ["id,y\n1,2,5\n2,3,5\n", "g\ty\na\t1\t2\na\t3\t4\n"])
def test_other_rows_with_a_cell_too_many_are_refused(saved, rows, text):
    with pytest.raises(InputError, match="3 cells under a header of 2"):
        rows(saved(text))
