"""Scoring on Spark against the local engine, with the nodes sent to the tasks and joined."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import mlh_spark as mlh
from mlh_spark.engines.spark.session import setting
from mlh_spark.report.node_statistics import node_statistics


@pytest.fixture(params=["sent", "joined"])
def way(request, spark):
    with setting(spark, "spark.mlh.broadcastBudget", "0" if request.param == "joined" else "1m"):
        yield request.param


@pytest.fixture(scope="module")
def rows(held_out):
    frame = held_out.copy()
    frame.loc[3::50, "x"] = np.nan
    frame.loc[7::90, "site"] = None
    return frame


@pytest.fixture(scope="module")
def folder(rows, tmp_path_factory):
    """The rows, shuffled, in two files."""
    path, shuffled = tmp_path_factory.mktemp("rows"), rows.sample(frac=1, random_state=1)
    shuffled[:300].to_parquet(path / "a.parquet", index=False)
    shuffled[300:].to_parquet(path / "b.parquet", index=False)
    return str(path)


def by_id(df):
    return df.toPandas().sort_values("id", ignore_index=True)


def test_predict_in_a_batch_and_in_a_stream(spark, way, models, rows, folder, tmp_path):
    model, batch = models["poisson"], spark.read.parquet(folder)
    expected, scored = model.predict(rows), model.predict(batch)
    assert_frame_equal(by_id(scored), expected)

    stream = model.predict(spark.readStream.schema(batch.schema).parquet(folder))
    writer = stream.writeStream.option("checkpointLocation", str(tmp_path / "state"))
    writer.trigger(availableNow=True).start(str(tmp_path / "out")).awaitTermination()
    assert_frame_equal(by_id(spark.read.parquet(str(tmp_path / "out"))), expected)


def test_evaluate(spark, way, models, rows, folder, figures):
    model = models["binomial" if way == "joined" else "gaussian"]
    result, expected = model.evaluate(spark.read.parquet(folder), 4), model.evaluate(rows, 4)
    assert figures(result) == pytest.approx(figures(expected), rel=1e-10)
    assert result["warnings"] == expected["warnings"] != []


def test_rank(spark, way, models, rows, folder):
    options = {"set": {"position": "1"}, "by": "thompson" if way == "joined" else "mean"}
    ranked = models["binomial"].rank(spark.read.parquet(folder), ["page", "hours"], 6, **options)
    expected = models["binomial"].rank(rows, ["page", "hours"], 6, **options)
    assert_frame_equal(ranked.toPandas(), expected)


def test_the_report_reads_the_nodes_on_the_cluster(spark, models, tmp_path):
    model = models["binomial"]
    model.save(tmp_path / "m")
    loaded = mlh.load(tmp_path / "m", spark=spark)
    (found,) = node_statistics(model.fitted, loaded.nodes.frame())
    (expected,) = node_statistics(model.fitted, model.nodes.frame())
    for ours, theirs in zip(found.extremes, expected.extremes, strict=True):
        assert ours.keys.to_pylist() == theirs.keys.to_pylist()
    assert found.sample.mean == pytest.approx(expected.sample.mean)
