import json
import sys

import pyarrow as pa
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake

from mlh_spark.engines.sources import check_target, open_frame
from mlh_spark.errors import InputError
from tests.fixtures.tables import days


def by_number(found):
    return sorted(found, key=lambda row: row["n"])


def live(path):
    return by_number(
        pa.table(
            QueryBuilder().register("t", DeltaTable(path)).execute("select * from t")
        ).to_pylist()
    )


def commit(path, *actions):
    name = f"{DeltaTable(path).version() + 1:020}.json"
    (path / "_delta_log" / name).write_text("\n".join(map(json.dumps, actions)))


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "clicks"
    write_deltalake(path, days([1, 2, 3], 100, site="old"), partition_by=["date", "site"])
    write_deltalake(path, days([1, 2, 3], site="München a+b%41"), mode="overwrite")
    DeltaTable(path).create_checkpoint()
    DeltaTable(path).delete("n = 2")
    more = days([4], 10, site="x", price=0.5).set_column(2, "site", pa.array([None, "007"]))
    write_deltalake(path, more, mode="append", schema_mode="merge")
    return path


def test_the_live_rows_with_the_tables_types(engine, table, rows):
    found = by_number(rows(open_frame(table, engine=engine)))
    assert [row["n"] for row in found] == [0, 1, 3, 4, 5, 10, 11]
    assert found == live(table)


@pytest.mark.parametrize(
    ("inside", "expected"),
    [
        ("clicks/date=2026-03-02", [3]),
        ("clicks/date=2026-03-04/site=007", [11]),
        ("clicks/date=2026-03-0[12]", [0, 1, 3]),
        ("clicks/date=2026-03-01/*/*.parquet", [0, 1]),
        ("*/date=2026-03-03", [4, 5]),
        ("**/*.parquet", [0, 1, 3, 4, 5, 10, 11]),
        (".", [0, 1, 3, 4, 5, 10, 11]),
    ],
)
def test_a_path_inside_or_above_it(inside, expected, table, rows):
    assert sorted(row["n"] for row in rows(open_frame(table.parent / inside))) == expected


def test_a_partition_whose_files_are_all_dead(table):
    with pytest.raises(InputError, match="no data files"):
        open_frame(table / "date=2026-03-01" / "site=old")


def test_other_days_are_never_opened(table, rows):
    for file in table.glob("date=2026-03-01/*/*.parquet"):
        file.unlink()
    frame = open_frame(table)
    assert frame.partition_values("date") == [f"2026-03-0{day}" for day in (1, 2, 3, 4)]
    assert [row["n"] for row in rows(frame.keep_partitions("date", ["2026-03-02"]))] == [3]
    with pytest.raises(InputError, match="is missing, though the log"):
        frame.count()


def test_commits_before_the_checkpoint_are_not_needed(table, rows):
    expected = live(table)
    (table / "_delta_log" / f"{0:020}.json").write_text("junk")
    assert by_number(rows(open_frame(table))) == expected


def test_deletion_vectors_are_refused_only_where_one_is_in_use(tmp_path):
    write_deltalake(tmp_path, days([1]), configuration={"delta.enableDeletionVectors": "true"})
    assert open_frame(tmp_path).count() == 2
    lines = (tmp_path / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    add = next(action["add"] for action in map(json.loads, lines) if "add" in action)
    vector = {"storageType": "u", "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^", "offset": 1}
    vector |= {"sizeInBytes": 34, "cardinality": 1}
    removal = {"path": add["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(tmp_path, {"remove": removal}, {"add": add | {"deletionVector": vector}})
    with pytest.raises(InputError, match=r"deletion vectors.*table:NAME"):
        open_frame(tmp_path)


def test_a_feature_from_the_future_and_a_damaged_log(tmp_path):
    write_deltalake(tmp_path, days([1]))
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    commit(tmp_path, {"protocol": protocol | {"readerFeatures": ["x"], "writerFeatures": ["x"]}})
    with pytest.raises(InputError, match="table:NAME"):
        open_frame(tmp_path)
    (tmp_path / "_delta_log" / f"{1:020}.json").write_text('{"add": {"path')
    with pytest.raises(InputError, match="cannot read its log"):
        open_frame(tmp_path)


def test_the_error_names_the_extra(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match="extra `delta`"):
        open_frame(table)


def test_no_output_replaces_a_part_of_it(table):
    with pytest.raises(InputError, match="part of the table"):
        check_target(str(table / "date=2026-03-04" / "site=007"), overwrite=True)


@pytest.mark.parametrize("inside", ["", "2026/03"])
def test_hudi_is_refused(inside, tmp_path):
    for name in ".hoodie/hoodie.properties", "2026/03/.hoodie_partition_metadata", "2026/03/a.csv":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("a\n1\n")
    with pytest.raises(InputError, match=r"Hudi.*table:NAME"):
        open_frame(tmp_path / inside)
