import csv
import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlh_spark.engines.sources import check_target, open_frame
from mlh_spark.errors import InputError
from mlh_spark.io.formula_escaping import escape_formulas, unescape_formulas
from mlh_spark.io.store import LocalStore

LABELS = ["=1+1", "+x", "-x", "@x", "'=x", "'x", "-3", "-1e-3", 'a,"b"\né', None]
TABLE = pa.table({"=label": LABELS, "n": [-n / 2 for n in range(1, 11)]})


@settings(max_examples=200)
@given(st.text("'=+-@\t3.x", max_size=5))
def test_the_guard_is_undone_exactly(label):
    guarded = escape_formulas(pa.array([label]))
    assert unescape_formulas(guarded).to_pylist() == [label]
    cell = guarded[0].as_py()
    assert not cell.startswith(("=", "+", "@", "\t", "-")) or float(cell) <= 0


def test_csv_is_one_safe_file_that_reads_back(engine, tmp_path):
    path = tmp_path / "new" / "out.csv"
    open_frame(TABLE, engine=engine).write(str(path))
    with open(path, newline="", encoding="utf-8") as file:
        labels, numbers = zip(*csv.reader(file), strict=True)
    assert labels[:9] == ("'=label", "'=1+1", "'+x", "'-x", "'@x", "''=x", "'x", "-3", "-1e-3")
    assert list(map(float, numbers[1:])) == TABLE["n"].to_pylist()
    assert open_frame(path).collect(1 << 20)["=label"].to_pylist() == LABELS
    assert os.listdir(path.parent) == ["out.csv"]


def test_a_failed_write_leaves_the_old_output_whole(engine, tmp_path):
    def fail(_):
        raise InputError("no")

    path = str(tmp_path / "out")
    open_frame(TABLE[:1]).write(path)
    frame = open_frame(TABLE, engine=engine)
    with pytest.raises(InputError, match="overwrite=True"):
        frame.write(path)
    frame.write(path, overwrite=True)
    with pytest.raises(InputError, match=r"^no$"):
        frame.map(fail, TABLE.schema).write(path, overwrite=True)
    assert pq.read_table(path).to_pylist() == TABLE.to_pylist()
    open_frame(TABLE[:0]).write(path, overwrite=True)
    assert pq.read_table(path) == TABLE[:0]
    assert os.listdir(tmp_path) == ["out"]


def test_overwrite_spares_the_input_and_other_folders(engine, tmp_path, saved):
    frame = saved("a\n1\n", "in/a.csv", engine).select(["a"])
    (tmp_path / "link.csv").symlink_to(tmp_path / "in/a.csv")
    for target in "in", "in/a.csv", "in/../link.csv", ".":
        with pytest.raises(InputError, match="input"):
            frame.write(str(tmp_path / target), overwrite=True)
    with pytest.raises(InputError, match=r"holds 'a\.csv'"):
        check_target(str(tmp_path / "in"), overwrite=True)
    with pytest.raises(InputError, match="is a file"):
        check_target(str(tmp_path / "in/a.csv/out"), frame=frame)


def test_overwrite_spares_the_files_of_a_spark_frame(spark, tmp_path):
    path = str(tmp_path / "in put.parquet")
    pq.write_table(TABLE, path)
    with pytest.raises(InputError, match="input"):
        open_frame(spark.read.parquet(path)).write(path, overwrite=True)


@pytest.fixture
def classic(spark):
    from mlh_spark.engines.spark.session import is_connect

    if is_connect(spark):
        pytest.skip("Spark Connect has no Hadoop file systems")
    return spark


def test_stores(engine, request, tmp_path):
    store = LocalStore()
    if engine == "spark":
        from mlh_spark.engines.spark.hadoop import HadoopStore

        store = HadoopStore(request.getfixturevalue("classic"), str(tmp_path))
    folder = store.join(str(tmp_path), "a b", "c")
    file, lock = store.join(folder, "file"), store.join(folder, "lock")
    store.write_bytes(file, b"old")
    store.write_bytes(file, b"newer")
    assert (store.read_bytes(file), store.read_bytes(file, 1, 2)) == (b"newer", b"ew")
    assert [store.create_exclusive(lock, content) for content in (b"1", b"2")] == [True, False]
    assert store.read_bytes(lock) == b"1"
    assert store.list(folder) == ["file", "lock"]

    other = store.join(str(tmp_path), "other")
    store.make_dirs(other)
    with pytest.raises(FileExistsError):
        store.rename(folder, other)
    store.delete(other)
    store.rename(folder, other)
    assert store.is_dir(other) and not store.exists(folder)
    with pytest.raises(FileNotFoundError):
        store.read_bytes(file)


def test_reading_and_writing_at_a_hadoop_uri(classic, tmp_path, rows):
    from mlh_spark.engines.spark.session import setting

    mount = "fs.viewfs.mounttable.test.link./mount"
    with setting(classic, mount, tmp_path.as_uri()):
        open_frame(TABLE, engine="spark").write("viewfs://test/mount/log/day=1/a.csv")
        open_frame("viewfs://test/mount/log").write("viewfs://test/mount/out")
        found = rows(open_frame("viewfs://test/mount/out"))
    assert {(row["=label"], row["day"]) for row in found} == {(label, "1") for label in LABELS}
