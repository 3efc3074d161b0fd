import datetime as dt
import shutil
import sys
import uuid
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.table import FileScanTask
from pyiceberg.typedef import Record
from pyiceberg.types import LongType

from mlh_spark.engines.sources import open_frame
from mlh_spark.errors import InputError
from tests.fixtures.tables import days, iceberg_table

pytestmark = pytest.mark.filterwarnings("ignore:Delete operation did not match")


def by_number(found):
    return sorted(found, key=lambda row: row["n"])


def numbers(path):
    return sorted(open_frame(path).collect(1 << 20)["n"].to_pylist())


@pytest.fixture
def table(tmp_path):
    table = iceberg_table(tmp_path / "clicks", days([1], a=1, b=2).schema, "date")
    table.append(days([1, 2, 3], 100, a=1, b=2))
    table.overwrite(days([1, 2, 3], a=1, b=2))
    table.delete("n = 2")
    return table


def test_the_live_rows_after_columns_were_renamed_and_dropped(engine, table, tmp_path, rows):
    table.update_schema().delete_column("b").commit()
    table.update_schema().rename_column("a", "b").commit()
    table.update_schema().add_column("a", LongType()).commit()
    table.append(days([4], 10, b=7, a=8))
    found = by_number(rows(open_frame(tmp_path / "clicks", engine=engine)))
    assert [(row["b"], row["a"]) for row in found] == [(1, None)] * 5 + [(7, 8)] * 2
    assert found == by_number(table.scan().to_arrow().to_pylist())


def test_a_path_inside_it_and_a_copy_of_it(table, tmp_path):
    folder = tmp_path / "clicks"
    assert numbers(folder / "data") == [0, 1, 3, 4, 5]
    assert numbers(folder / "data" / "date=2026-03-02") == [3]
    assert numbers(folder / "data" / "*0[12]" / "*.parquet") == [0, 1, 3]
    assert numbers(shutil.move(folder, tmp_path / "moved")) == [0, 1, 3, 4, 5]


def test_a_rollback_and_an_earlier_metadata_file(table, tmp_path):
    before = table.metadata_location
    table.manage_snapshots().rollback_to_snapshot(table.snapshots()[0].snapshot_id).commit()
    assert numbers(tmp_path / "clicks") == list(range(100, 106))
    assert numbers(before) == [0, 1, 3, 4, 5]


def test_a_file_that_was_added_from_elsewhere(tmp_path):
    table = iceberg_table(tmp_path / "clicks", days([1]).schema)
    pq.write_table(days([1]).select(["n", "date"]), tmp_path / "old.parquet")
    table.add_files([(tmp_path / "old.parquet").as_uri()])
    table.update_schema().rename_column("date", "day").commit()
    found = open_frame(tmp_path / "clicks").collect(1 << 20)
    assert found.to_pylist() == days([1]).rename_columns(["day", "n"]).to_pylist()


def test_a_time_is_pruned_by_its_hidden_day(tmp_path, rows):
    times = [dt.datetime(2026, 3, 1, 23, 59), dt.datetime(2026, 3, 2, 0, 1)]
    log = pa.table({"time": times, "n": [0, 1]})
    iceberg_table(tmp_path / "clicks", log.schema, "time", "hour").append(log)
    frame = open_frame(tmp_path / "clicks")
    assert frame.partition_values("time") == ["2026-03-01", "2026-03-02"]
    assert rows(frame.keep_partitions("time", ["2026-03-02"])) == log[1:].to_pylist()


def test_files_from_before_the_partitioning_stop_all_pruning(tmp_path):
    table = iceberg_table(tmp_path / "clicks", days([1]).schema)
    table.append(days([1, 2]))
    table.update_spec().add_identity("date").commit()
    table.append(days([3], 4))
    assert open_frame(tmp_path / "clicks").partition_values("date") is None
    assert numbers(tmp_path / "clicks") == list(range(6))


def test_two_candidates_for_the_current_version_are_refused(table, tmp_path):
    current = Path(table.metadata_location.removeprefix("file://"))
    shutil.copy(current, current.with_name(f"{current.name[:5]}-{uuid.uuid4()}.metadata.json"))
    with pytest.raises(InputError, match=r"several.*table:NAME"):
        open_frame(tmp_path / "clicks")


def test_delete_files_are_refused(table, tmp_path, monkeypatch):
    """pyiceberg cannot write one, so one is added to the scan that it plans."""
    deletes = DataFile.from_args(
        content=DataFileContent.POSITION_DELETES,
        file_path="deletes.parquet",
        file_format=FileFormat.PARQUET,
        partition=Record(),
    )
    tasks = [FileScanTask(task.file, {deletes}) for task in table.scan().plan_files()]
    monkeypatch.setattr("pyiceberg.table.DataScan.plan_files", lambda _: tasks)
    with pytest.raises(InputError, match=r"delete files.*table:NAME"):
        open_frame(tmp_path / "clicks")


def test_the_error_names_the_extra(table, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "mlh_spark.io.table_formats.iceberg_scan", raising=False)
    monkeypatch.setitem(sys.modules, "pyiceberg.table", None)
    with pytest.raises(InputError, match="extra `iceberg`"):
        open_frame(tmp_path / "clicks")


def test_folders_that_only_have_the_same_names(tmp_path):
    for name in "data", "metadata":
        (tmp_path / name).mkdir()
        pq.write_table(days([1]), tmp_path / name / "a.parquet")
    assert (numbers(tmp_path), numbers(tmp_path / "data")) == ([0, 0, 1, 1], [0, 1])
