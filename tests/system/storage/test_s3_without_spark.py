"""A laptop with `s3://` paths, through Arrow."""

import gzip
import io
import signal
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

import mlh_spark as mlh
from mlh_spark.engines.sources import open_frame
from mlh_spark.errors import InputError
from mlh_spark.io import s3 as s3_module
from mlh_spark.io.output import replacing
from mlh_spark.io.s3 import S3Store
from mlh_spark.ops.registry import Overtaken, Registry
from tests.fixtures.tables import days, iceberg_table
from tests.system.storage.servers import BUCKET, KEY
from tests.system.storage.support import FORMULA, assert_same_scores, copy_folder

pytestmark = pytest.mark.slow

STORE = S3Store()
KILLED_WRITER = """
import os, signal, sys, mlh_spark
from mlh_spark.io.s3 import S3Store
S3Store.write_bytes = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
mlh_spark.load(sys.argv[1]).save(sys.argv[2], overwrite=True)
"""


@pytest.fixture
def home(s3, tmp_path):
    return f"s3://{BUCKET}/{tmp_path.name}"


def numbers(path):
    return sorted(open_frame(path).collect(1 << 20)["n"].to_pylist())


def parquet(*values):
    pq.write_table(pa.table({"n": values}), content := io.BytesIO())
    return content.getvalue()


def test_every_command_runs_with_no_jvm(home, shop, command):
    logs, model = copy_folder(STORE, shop.logs, f"{home}/a log"), f"{home}/model"
    script = "import sys, mlh_spark.cli.main as m; sys.exit(m.main() or 'pyspark' in sys.modules)"
    fit = ["fit", logs, "--formula", FORMULA, "--out", model]
    subprocess.run([sys.executable, "-c", script, *fit], check=True)
    command(*fit, "--overwrite")
    assert len(STORE.list(model)) == 2
    expected = mlh.fit(shop.logs, FORMULA).predict(shop.logs)
    for name in "scores.csv", "scores.csv", "scores":
        command("predict", model, logs, "--out", f"{home}/{name}", "--overwrite")
        assert_same_scores(open_frame(f"{home}/{name}").collect(1 << 30).to_pandas(), expected)
    assert STORE.list(home) == ["a log", "model", "scores", "scores.csv"]

    flags = "--data", logs, "--registry", (registry := f"{home}/registry")
    first, _ = shop.retrain(4, *flags), shop.retrain(5, *flags)
    assert first["fingerprint"] == shop.retrain(4)["fingerprint"]
    assert command("rollback", registry)["current"] == first["version"]
    rows = shop.rows(8, 50)
    assert_same_scores(mlh.load(registry).predict(rows), mlh.load(shop.registry).predict(rows))


def test_text_files_and_globs(home):
    STORE.write_bytes(f"{home}/day=1/a.csv.gz", gzip.compress(b"n\n1\n2\n"))
    STORE.write_bytes(f"{home}/day=2/b.csv", b"n\n3\n")
    assert (numbers(home), numbers(f"{home}/day=[2]/*.csv")) == (["1", "2", "3"], ["3"])
    for absent in f"{home}/absent", "s3://no-such-bucket/logs":
        with pytest.raises(InputError, match="does not exist"):
            open_frame(absent)


def test_tables(home, s3, tmp_path):
    write_deltalake(tmp_path / "delta", days([1, 2], 100), partition_by="date")
    write_deltalake(tmp_path / "delta", days([1, 2]), mode="overwrite")
    copy_folder(STORE, tmp_path / "delta", f"{home}/delta")
    keys = {"s3.access-key-id": KEY, "s3.secret-access-key": KEY, "s3.region": "us-east-1"}
    keys |= {"s3.endpoint": s3.endpoint, "location": f"{home}/iceberg"}
    table = iceberg_table(tmp_path / "iceberg", days([1]).schema, "date", **keys)
    table.append(days([1, 2], 100))
    table.overwrite(days([1, 2]))
    assert numbers(f"{home}/delta") == numbers(f"{home}/iceberg") == [0, 1, 2, 3]
    for partition in "delta/date=2026-03-02", "iceberg/data/date=2026-03-02":
        assert numbers(f"{home}/{partition}") == [2, 3]


def test_twenty_folders_take_two_listings(home, s3):
    for day in range(20):
        STORE.write_bytes(f"{home}/day={day}/part.parquet", parquet(day))
    with s3.requests() as opening:
        frame = open_frame(home)
        assert frame.schema.names == ["n", "day"]
    with s3.requests() as reading:
        assert frame.count() == 20
    assert sum("list-type" in request for request in opening) <= 3  # one tells that it is a folder
    assert 20 <= len(opening) <= 2 * 20 + 5
    assert len(reading) <= 2 * 20


def after_each_change(monkeypatch, look):
    """Call `look` after every write or deletion, as if the writer had died there."""
    for name in "write_bytes", "upload", "delete", "_copy":

        def watched(*arguments, method=getattr(S3Store, name)):  # noqa: B008
            method(*arguments)
            look()

        monkeypatch.setattr(S3Store, name, watched)


def test_a_reader_sees_the_old_folder_of_scores_or_the_new(home, monkeypatch):
    def write(*values):
        with replacing(STORE, f"{home}/scores", True, ()) as draft:
            for value in values:
                STORE.write_bytes(f"{draft}/part-{value}.parquet", parquet(value))

    write(1, 2)
    seen = []
    monkeypatch.setattr("mlh_spark.io.requests.AT_ONCE", 1)
    after_each_change(monkeypatch, lambda: seen.append(numbers(f"{home}/scores")))
    write(3, 4)
    assert seen == sorted(seen) and set(map(tuple, seen)) == {(1, 2), (3, 4)}
    assert STORE.list(f"{home}/scores") == ["_SUCCESS", "part-3.parquet", "part-4.parquet"]
    monkeypatch.undo()
    open_frame(pa.table({"n": [5]})).write(f"{home}/scores", overwrite=True)
    assert (numbers(f"{home}/scores"), STORE.list(home)) == ([5], ["scores"])


def test_a_reader_sees_the_old_model_or_the_new(home, shop, tmp_path, monkeypatch):
    old, new = (mlh.fit(shop.rows(1, count), FORMULA) for count in (300, 400))
    old.save(path := f"{home}/model")
    new.save(tmp_path / "new")
    killed = subprocess.run([sys.executable, "-c", KILLED_WRITER, tmp_path / "new", path])
    assert killed.returncode == -signal.SIGKILL
    assert len(STORE.list(path)) == 3

    seen = []
    after_each_change(monkeypatch, lambda: seen.append(mlh.load(path).summary()["rows"]))
    new.save(path, overwrite=True)
    assert seen == sorted(seen) and set(seen) == {300, 400}


def test_one_of_two_registry_writers_wins(home, shop, monkeypatch, caplog):
    for day in 4, 5:
        shop.retrain(day)
    registry = Registry(copy_folder(STORE, shop.registry, f"{home}/registry"))
    state = registry.state()
    registry.roll_back()
    entry = f"{registry.path}/registry-log/000003.json"
    first = STORE.read_bytes(entry)
    exists = S3Store.exists  # the second writer looked before the first one wrote
    monkeypatch.setattr(S3Store, "exists", lambda self, path: path != entry and exists(self, path))
    record = registry.records(state)[state.current] | {"decision": "refused"}
    with pytest.raises(Overtaken):
        registry.publish(state, record, {}, 10)
    assert STORE.read_bytes(entry) == first

    monkeypatch.setitem(sys.modules, "boto3", None)
    assert STORE.create_exclusive(f"{home}/unguarded", b"1")
    assert "extra `s3`" in caplog.text


def test_an_object_too_large_for_one_copy(home, monkeypatch):
    monkeypatch.setattr(s3_module, "COPY_BYTES", 10)
    open_frame(pa.table({"n": [1]})).write(f"{home}/scores")
    assert numbers(f"{home}/scores") == [1]


def test_an_outage_exits_1(home, s3, shop, command):
    """The last test, as it stops the server."""
    logs = copy_folder(STORE, shop.logs, f"{home}/logs")
    mlh.fit(shop.rows(1), FORMULA).save(f"{home}/model")
    opened = open_frame(logs).select(["click"])
    s3.stop()
    with pytest.raises(OSError, match="retry"):
        opened.count()
    assert "retry" in command("fit", logs, "--formula", FORMULA, status=1)
    assert "retry" in command("summary", f"{home}/model", status=1)
    assert "retry" in shop.retrain(4, "--registry", f"{home}/registry", expect=1)
