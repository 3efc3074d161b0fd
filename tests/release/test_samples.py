"""Models, registries and pipelines that a release saved open whole, and predict as they did."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.messages import called_from
from tests.release.interface import DATA, run_json

HERE = Path(__file__).parent
SCORES = ["prediction", "lower", "upper", "depth"]


def samples(pattern):
    folders = sorted(HERE.glob(pattern))
    assert folders, pattern
    names = [str(folder.relative_to(HERE)) for folder in folders]
    return pytest.mark.parametrize("sample", folders, ids=names)


def assert_holds(found, expected):
    """Every recorded value is there, with any keys that were added since."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for one, other in zip(found, expected, strict=True):
            assert_holds(one, other)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-8)
    else:
        assert found == expected


def assert_same_rows(found, expected, rtol=1e-8):
    """The same columns and values, in any order of the rows."""
    assert list(found.columns) == list(expected.columns)
    order = list(expected.columns)
    found, expected = (rows.sort_values(order, ignore_index=True) for rows in (found, expected))
    pd.testing.assert_frame_equal(found, expected, rtol=rtol, check_dtype=False)


def assert_predicts(model, sample):
    expected = pd.read_parquet(sample / "predictions.parquet")
    pd.testing.assert_frame_equal(model.predict(expected.drop(columns=SCORES)), expected, rtol=1e-8)


@samples("*/models/*")
def test_a_model(sample):
    model = mlh.load(sample / "model")
    assert_predicts(model, sample)
    with called_from("command"):  # the recorded warnings name flags
        assert_holds(model.summary(), json.loads((sample / "summary.json").read_text()))
    assert model.summary()["formula"] in str(model.summary())
    effects = pd.read_parquet(sample / "effects.parquet")
    assert_same_rows(model.effects()[effects.columns], effects)
    rows = pd.read_parquet(sample / "predictions.parquet").drop(columns=SCORES)
    assert_holds(model.evaluate(rows), json.loads((sample / "evaluation.json").read_text()))


@samples("*/models/*")
def test_a_model_saved_again_in_todays_format(sample, tmp_path):
    model = mlh.load(sample / "model")
    model.save(tmp_path / "model")
    again = mlh.load(tmp_path / "model")
    assert_predicts(again, sample)
    assert again.summary() == model.summary()


@samples("*/models/spark-*")
def test_a_model_on_spark(sample, spark):
    expected = pd.read_parquet(sample / "predictions.parquet")
    model = mlh.load(sample / "model", spark=spark)
    scored = model.predict(spark.createDataFrame(expected.drop(columns=SCORES)))
    assert_same_rows(scored.toPandas(), expected)


@samples("*/registry")
def test_a_registry(sample, tmp_path):
    registry = shutil.copytree(sample / "registry", tmp_path / "registry")
    recorded = json.loads((sample / "versions.json").read_text())
    assert_predicts(mlh.load(registry), sample)
    assert_holds(run_json("versions", registry), recorded)
    assert run_json("rollback", registry)["current"] == recorded["versions"][0]["version"]


@samples("*/pipeline")
def test_a_fitted_and_an_unfitted_pipeline(sample, spark):
    from pyspark.ml import Pipeline, PipelineModel

    expected = pd.read_parquet(sample / "predictions.parquet")
    rows = spark.createDataFrame(expected[["Reaction", "Days", "Subject"]])
    fitted = PipelineModel.load(str(sample / "fitted"))
    assert_same_rows(fitted.transform(rows).toPandas(), expected)
    training = spark.createDataFrame(pd.read_csv(DATA / "sleepstudy.csv"))
    refitted = Pipeline.load(str(sample / "unfitted")).fit(training)
    assert_same_rows(refitted.transform(rows).toPandas(), expected, rtol=1e-4)
