"""Retraining on tables, and on a disk that fails."""

import errno
import os

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from tests.fixtures.tables import iceberg_table


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_a_table_is_pruned_and_its_snapshot_recorded(kind, shop, tmp_path):
    path, live = tmp_path / kind, shop.table(1, 2, 3, 4, 5)
    dead, live = (pa.Table.from_pandas(t, preserve_index=False) for t in (live[:99], live))
    if kind == "delta":
        write_deltalake(path, dead, partition_by="date")
        write_deltalake(path, live, mode="overwrite")
        snapshot = "1"
    else:
        table = iceberg_table(path, live.schema, "date")
        table.append(dead)
        table.overwrite(live)
        snapshot = str(table.current_snapshot().snapshot_id)
    for file in path.glob("**/date=2026-03-05/*"):
        file.write_text("never opened")

    record = shop.retrain(4, "--data", str(path))
    assert record["snapshots"] == [{"format": kind, "path": str(path), "snapshot": snapshot}]
    assert [day["rows"] for day in record["window"]["days"]] == [1500] * 4
    assert shop.mlh("versions", shop.registry)[1]["versions"][0]["snapshots"] == record["snapshots"]


@pytest.mark.parametrize("call", ["os.stat", "builtins.open"])
@pytest.mark.parametrize("name", ["model.json", "nodes-"])
def test_an_outage_at_the_current_model_promotes_nothing(call, name, shop, monkeypatch):
    current = shop.retrain(4)["version"]
    real = {"os.stat": os.stat, "builtins.open": open}[call]

    def stale(path, *arguments, **options):
        if current in str(path) and name in str(path):
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return real(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(call, stale)
        assert "retry" in shop.retrain(5, expect=1)
    assert shop.statuses() == ["current"]
