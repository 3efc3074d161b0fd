import datetime as dt
import gzip
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mlh_spark.engines.sources import open_frame
from mlh_spark.errors import InputError
from mlh_spark.io.store import sibling


def save(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)
    return path


@pytest.fixture
def log(tmp_path):
    root = tmp_path / "a log"
    save(root / "day=007/hour=1/p.parquet", k=["a"], n=pa.array([1], pa.int8()))
    save(root / "day=7/hour=a%3Ab/p.parquet", N=[2**53 + 1], k=["b"], extra=[0.5])
    save(root / "day=7/hour=2/none.parquet", k=pa.nulls(0), n=pa.nulls(0))
    save(root / "day=__HIVE_DEFAULT_PARTITION__/x/hour=3/p.parquet", k=[5], n=pa.nulls(1))
    for clutter in "_SUCCESS", ".p.crc", "_temporary/p.parquet", "README.md":
        (root / clutter).parent.mkdir(exist_ok=True)
        (root / clutter).write_text("not data")
    (root / "day=7/empty.parquet").touch()
    return root


def test_files_that_differ_are_one_table(engine, log, rows):
    frame = open_frame(log, engine=engine)
    assert sorted(rows(frame), key=lambda row: row["k"]) == [
        {"k": "5", "n": None, "extra": None, "day": None, "hour": "3"},
        {"k": "a", "n": 1, "extra": None, "day": "007", "hour": "1"},
        {"k": "b", "n": 2**53 + 1, "extra": 0.5, "day": "7", "hour": "a:b"},
    ]
    assert "README.md" in frame.notes[0]
    assert "_temporary" in frame.notes[1]
    assert "'extra' is absent from 3 of 4" in frame.notes[2]


@pytest.mark.parametrize("pattern", ["day=*7", "day={007,7}/*/*.parquet", "**/hour=[1a]*/p.*"])
def test_globs(pattern, log, rows):
    assert rows(open_frame(log / pattern).select(["day"])) == [{"day": "007"}, {"day": "7"}]


def test_other_partitions_are_never_opened(engine, log, rows):
    (log / "day=7/broken.parquet").write_text("junk")
    frame = open_frame(log.as_uri(), engine=engine)
    assert frame.partition_values("day") == ["007", "7"]
    assert frame.partition_values("k") is None
    assert rows(frame.keep_partitions("day", ["007"]).select(["k"])) == [{"k": "a"}]
    with pytest.raises(InputError, match=r"broken\.parquet is damaged"):
        frame.count()


def test_damage_behind_a_whole_footer_is_named(engine, tmp_path):
    path = save(tmp_path / "p.parquet", k=list(range(1000)))
    content = path.read_bytes()
    path.write_bytes(content[:4] + b"\xff" * 200 + content[204:])
    with pytest.raises(InputError, match=r"p\.parquet is damaged"):
        open_frame(path, engine=engine).tally(["k"]).collect(1 << 20)


def test_parquet_types(engine, tmp_path, rows):
    moment = dt.datetime(2026, 3, 1, 2, 30, 0, 123457)
    columns = {
        "ns": pa.array([moment], pa.timestamp("ns")),
        "ms": pa.array([moment.replace(microsecond=0)], pa.timestamp("ms")),
        "zoned": pa.array([moment], pa.timestamp("ns", "Europe/Paris")),
        "u8": pa.array([255], pa.uint8()),
        "u64": pa.array([2**64 - 1], pa.uint64()),
        "money": [Decimal("1.25")],
        "a.b c": pa.array(["x"], pa.large_string()).dictionary_encode(),
        "a": [{"b": [1, 2]}],
    }
    path = save(tmp_path / "p.parquet", **columns)
    assert rows(open_frame(path, engine=engine)) == pa.table(columns).to_pylist()


def test_files_with_unusual_names_or_packing(engine, tmp_path, rows):
    content = save(tmp_path / "p", k=[1]).read_bytes()
    (tmp_path / "p.parquet.gz").write_bytes(gzip.compress(content))
    (tmp_path / "_k.csv").write_text("k\n1\n")
    assert rows(open_frame(tmp_path / "p.parquet.gz", engine=engine)) == [{"k": 1}]
    assert rows(open_frame(tmp_path / "_k.csv", engine=engine)) == [{"k": "1"}]


def test_folders_that_are_not_one_table(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        open_frame(tmp_path / "absent")
    with pytest.raises(InputError, match="no data files"):
        open_frame(tmp_path)
    (tmp_path / "a.csv").write_text("k,n\nx,1\n")
    (tmp_path / "b.csv").write_text("y,2\nz,3\n")
    with pytest.raises(InputError, match=r"b\.csv has the columns"):
        open_frame(tmp_path).count()
    save(tmp_path / "c.parquet", k=[0.5])
    with pytest.raises(InputError, match="format="):
        open_frame(tmp_path).count()
    save(tmp_path / "d.parquet", k=["x"])
    with pytest.raises(InputError, match=r"'k' holds string in .*d\.parquet"):
        open_frame(tmp_path / "*.parquet").count()


def write_files(root, contents):
    for name, text in contents.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.mark.parametrize("name", ["success", "SUCCESS", "day.done", "a.success", "x.crc"])
def test_a_folder_with_a_markers_name_is_data(name, tmp_path, rows):
    write_files(tmp_path, {f"{name}/a.csv": "k\n1\n", "failure/a.csv": "k\n0\n"})
    frame = open_frame(tmp_path)
    assert sorted(row["k"] for row in rows(frame)) == ["0", "1"]
    assert not frame.notes


def test_a_large_file_with_a_markers_name_is_data(tmp_path):
    write_files(tmp_path, {"success": "k\n" + "1\n" * 200, "failure": "k\n0\n"})
    assert open_frame(tmp_path).count() == 201


@pytest.mark.parametrize("pattern", ["", "**/*"])
@pytest.mark.parametrize(
    "name", ["_old/b.csv", ".b.csv", "_2026.csv", "b.csv._COPYING_", "b.csv.done", "success"]
)
def test_what_may_be_data_is_not_passed_over_in_silence(name, pattern, tmp_path):
    write_files(tmp_path, {"a.csv": "k\n1\n", name: "k\n2\n"})
    frame = open_frame(tmp_path / pattern)
    assert frame.count() == 1
    assert [str(tmp_path / name.split("/")[0]) in note for note in frame.notes] == [True]


def test_what_is_never_data_gets_no_note(tmp_path):
    litter = ["_SUCCESS", ".a.csv.crc", ".DS_Store", "Thumbs.db", ".git/HEAD", "_committed_1"]
    write_files(tmp_path, {"a.csv": "k\n1\n", "a.done": "", **dict.fromkeys(litter, "x")})
    (tmp_path / "_temporary").mkdir()
    assert not open_frame(tmp_path).notes


def test_files_in_no_partition_are_named_when_partitions_are_chosen(log):
    notes = open_frame(log).keep_partitions("day", ["007"]).notes
    assert sum("no value of 'day'" in n and "__HIVE_DEFAULT_PARTITION__" in n for n in notes) == 1


def test_hives_and_trinos_files_are_data(engine, tmp_path):
    names = "part-0.parquet", "000000_0", "000001_0_copy_1", "20260301_101500_00007_abcde_0c1f"
    for name in (*names, "part-0.parquet.bak"):
        save(tmp_path / name, k=[1])
    (tmp_path / "README").write_text("not data")
    frame = open_frame(tmp_path, engine=engine)
    assert frame.count() == len(names)
    assert frame.notes[0].startswith("2 file(s) of another kind")


def test_escaped_folders_have_one_spelling(engine, tmp_path, rows):
    sites = {
        "M%C3%BCnchen": "München",
        "%E6%9D%B1%E4%BA%AC": "東京",
        "M%C3%83%C2%BCnchen": "MÃ¼nchen",
        "Z%FCrich": "Zürich",
        "a%2541+b%20c": "a%41+b c",
        "": None,
    }
    for place, folder in enumerate(sites):
        save(tmp_path / f"site={folder}" / "p.parquet", n=[place])
    frame = open_frame(tmp_path, engine=engine)
    found = sorted((row["n"], row["site"]) for row in rows(frame))
    assert found == list(enumerate(sites.values()))


def test_a_folder_that_a_dead_writer_set_aside_is_named(tmp_path):
    old = save(Path(sibling(str(tmp_path / "scores"), "old"), "p.parquet"), k=[1]).parent
    with pytest.raises(InputError, match=f"does not exist; .* as {old.name}"):
        open_frame(tmp_path / "scores")
