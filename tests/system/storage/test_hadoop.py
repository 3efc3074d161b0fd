"""One Spark session whose default file system is HDFS, and which reaches S3 through S3A."""

import os
import shlex
import signal
import sys
import time
from pathlib import Path

import pytest
from deltalake import write_deltalake
from pyspark.ml import Pipeline, PipelineModel

import mlh_spark as mlh
from benchmarks.cluster import START_SECONDS, process_group
from mlh_spark.engines.sources import open_frame, store_for
from mlh_spark.engines.spark.session import get_session, running_session, setting
from mlh_spark.ml import MultilevelRegression
from tests.system.storage.servers import BUCKET
from tests.system.storage.support import FORMULA, assert_same_scores, copy_folder

pytestmark = pytest.mark.slow

HOMES = {"hdfs": "hdfs://", "s3a": f"s3a://{BUCKET}"}


@pytest.fixture(scope="module")
def session(hdfs, s3, variables):
    assert running_session() is None, "these tests need a JVM of their own: make test-storage"
    settings = s3.spark_settings | {"spark.sql.shuffle.partitions": 2, "spark.driver.memory": "2g"}
    flags = [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]
    variables.setenv("PYSPARK_SUBMIT_ARGS", shlex.join([*flags, "pyspark-shell"]))
    spark = get_session("local[2]")
    yield spark
    spark.stop()


@pytest.fixture(params=HOMES)
def home(request, session, tmp_path):
    return f"{HOMES[request.param]}/{tmp_path.name}"


def put(folder, target):
    return copy_folder(store_for(target), folder, target)


def test_fit_and_predict(home, session, shop, command):
    logs, model = put(shop.logs, f"{home}/a log"), f"{home}/model"
    mlh.fit(shop.rows(1), FORMULA).save(model)
    command("fit", logs, "--formula", FORMULA, "--out", model, "--overwrite")
    assert len(store_for(model).list(model)) == 2
    expected = mlh.fit(shop.logs, FORMULA).predict(shop.logs)
    for name, read in ("scores", session.read.parquet), ("scores.csv", session.read.csv):
        open_frame(session.range(3)).write(out := f"{home}/{name}")
        command("predict", model, logs, "--out", out, "--overwrite")
        assert_same_scores(read(out, header=True).toPandas(), expected)
    assert store_for(home).list(home) == ["a log", "model", "scores", "scores.csv"]


def test_retrain_on_a_delta_table_and_roll_back(home, shop, command, tmp_path, caplog):
    table = shop.table(1, 2, 3, 4, 5).reset_index(drop=True)
    write_deltalake(tmp_path / "delta", table.assign(click=0), partition_by="date")
    write_deltalake(tmp_path / "delta", table, mode="overwrite")
    expected = shop.retrain(4, "--data", str(tmp_path / "delta"))
    registry = put(shop.registry, f"{home}/registry")

    data = put(tmp_path / "delta", f"{home}/delta")
    found, local = shop.retrain(5, "--data", data, "--registry", registry), shop.retrain(5)
    assert found["metrics"]["current"] == pytest.approx(local["metrics"]["current"], rel=1e-3)
    assert found["snapshots"] == [{"format": "delta", "path": data, "snapshot": "1"}]
    assert command("rollback", registry)["current"] == expected["version"]
    assert command("versions", registry)["current"] == expected["version"]
    assert ("no conditional writes" in caplog.text) == home.startswith("s3a")


def test_a_pipeline_is_saved_over_itself(home, session, shop):
    """On HDFS by a plain path, which Spark's own writer puts on the default file system."""
    path, rows = f"{home}/pipeline".removeprefix("hdfs://"), shop.rows(1, 300)
    frame = session.createDataFrame(rows)
    Pipeline(stages=[MultilevelRegression(formula=FORMULA)]).fit(frame).save(path)
    with setting(session, "spark.mlh.broadcastBudget", "1" if home.startswith("hdfs") else "1g"):
        PipelineModel.load(path).write().overwrite().save(path)
    found = PipelineModel.load(path).transform(frame).toPandas()
    assert_same_scores(found, mlh.fit(rows, FORMULA).predict(rows))


def test_a_path_means_one_place(session, shop, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    version = shop.retrain(4, "--engine", "spark", "--registry", "models/ctr")["version"]
    assert command("versions", "models/ctr")["current"] == version
    model = mlh.load((tmp_path / "models" / "ctr").as_uri(), spark=session)
    assert model.effects().count() == 48
    assert not store_for("hdfs:///").exists("hdfs:///user")

    put(shop.registry.with_name("models"), "hdfs:///old")
    refusal = shop.retrain(5, "--engine", "spark", "--registry", "/old/ctr", expect=2)
    assert "write hdfs://127.0.0.1" in refusal


def test_s3_is_the_same_place_on_both_engines(session, s3, shop, tmp_path):
    home = f"s3://{BUCKET}/{tmp_path.name}"
    for part in range(20):
        open_frame(shop.rows(part, 10)).write(f"{home}/logs/part-{part}.parquet")
    with s3.requests() as made:
        df = open_frame(f"{home}/logs", engine="spark").df
    assert 20 <= len(made) <= 2 * 20 + 10
    open_frame(df.where("position > 0")).write(f"{home}/out")
    assert open_frame(f"{home}/out", engine="local").count() == 200


def test_a_writer_is_killed_in_mid_save(session, shop, tmp_path):
    homes = [f"{home}/{tmp_path.name}" for home in HOMES.values()]
    old, new = (mlh.fit(shop.rows(1, count), FORMULA) for count in (300, 400))
    new.save(tmp_path / "new")
    for home in homes:
        old.save(f"{home}/model")
        open_frame(session.range(0, 10, 1, 2)).write(f"{home}/scores")

    script, halfway = Path(__file__).with_name("killed_writer.py"), tmp_path / "halfway"
    deadline = time.monotonic() + START_SECONDS
    with process_group([sys.executable, script, tmp_path / "new", halfway, *homes]) as writer:
        while not halfway.exists() or len(_parts(f"{homes[1]}/scores")) < 3:
            assert writer.poll() is None and time.monotonic() < deadline
            time.sleep(0.2)
        os.killpg(writer.pid, signal.SIGKILL)

    def scores(path):
        found = sorted(row.id for row in session.read.parquet(path).collect())
        assert sorted(open_frame(path).df.toPandas()["id"]) == found
        return found

    for home in homes:
        loaded = mlh.load(f"{home}/model")
        loaded.nodes.hold()
        assert (loaded.summary()["rows"], scores(f"{home}/scores")) == (300, list(range(10)))
        new.save(f"{home}/model", overwrite=True)
        open_frame(session.range(20, 22, 1, 1)).write(f"{home}/scores", overwrite=True)
        assert mlh.load(f"{home}/model").summary()["rows"] == 400
        assert scores(f"{home}/scores") == [20, 21]


def _parts(folder):
    return [name for name in store_for(folder).list(folder) if name.startswith("part-")]


def test_outages_exit_1(session, hdfs, s3, shop, command):
    """The last test, as it stops the servers."""
    shop.retrain(4)
    homes = [f"{home}/outage" for home in HOMES.values()]
    for home in homes:
        put(shop.logs, f"{home}/logs"), put(shop.registry, f"{home}/registry")
    opened = [open_frame(f"{home}/logs").select(["click"]) for home in homes]
    models = [mlh.load(f"{home}/registry") for home in homes]

    for server, place in (hdfs.data_node, 0), (hdfs.name_node, 0), (s3, 1):
        server.stop()
        home = homes[place]
        for lazy in opened[place].tally(["click"]).count, models[place].nodes.hold:
            with pytest.raises(OSError, match="retry"):
                lazy()
        assert "retry" in command("fit", f"{home}/logs", "--formula", FORMULA, status=1)
        assert "retry" in shop.retrain(5, "--registry", f"{home}/registry", expect=1)
