"""Several trees on Spark give the local engine's numbers."""

import numpy as np
import pytest

import mlh_spark as mlh
from mlh_spark.engines.spark.plans import crossed
from mlh_spark.engines.spark.session import setting
from tests.crossed_support import crossed_rows
from tests.support import estimates

SCORES = ["prediction", "lower", "upper", "depth"]
TREES = "y ~ x + (1 | a/b) + (1 | c) + (1 | d/e)"


def scored(model, spark, rows):
    frame = spark.createDataFrame(rows.reset_index())
    return model.predict(frame).toPandas().sort_values("index")[SCORES].to_numpy()


@pytest.mark.parametrize(
    ("formula", "family", "solver"),
    [
        ("y ~ x + (1 | a/b) + (1 | a:d)", "gaussian", "exact"),
        pytest.param(TREES, "poisson", "iterative", marks=pytest.mark.slow),
        pytest.param(
            "y ~ x + (x | a/b) + (1 | c)", "gaussian", "iterative", marks=pytest.mark.slow
        ),
    ],
)
def test_subtrees_fits_and_scores_as_the_local_engine(spark, formula, family, solver, tmp_path):
    rows, new = crossed_rows(1, family, 400, missing=0.1), crossed_rows(2, family, 40, 2, 0.2)
    local = mlh.fit(rows, formula, family, solver=solver, seed=4)
    frame = spark.createDataFrame(rows).repartition(3)
    model = mlh.fit(frame, formula, family, solver=solver, seed=4, plan="subtrees")
    np.testing.assert_allclose(estimates(model), estimates(local), rtol=1e-6, atol=1e-8)
    expected = local.predict(new)[SCORES].to_numpy()
    with setting(spark, "spark.mlh.broadcastBudget", "1"):
        np.testing.assert_allclose(scored(model, spark, new), expected, rtol=1e-5)
    model.save(tmp_path / "model")
    np.testing.assert_allclose(scored(mlh.load(tmp_path / "model"), spark, new), expected, 1e-5)


@pytest.mark.slow
def test_sums_too_large_for_the_driver_are_merged_on_the_cluster(spark, monkeypatch):
    rows = crossed_rows(1)
    monkeypatch.setattr(crossed, "result_limit", lambda spark: 1)
    model = mlh.fit(spark.createDataFrame(rows), TREES, "gaussian", plan="subtrees")
    np.testing.assert_allclose(estimates(model), estimates(mlh.fit(rows, TREES, "gaussian")), 1e-6)


@pytest.mark.slow
def test_sites_lost_with_an_executor_are_made_again(spark, monkeypatch, caplog):
    rows, visit, calls = crossed_rows(1), crossed.SparkShards.visit, iter(range(10**6))

    def losing(self, *arguments):
        if next(calls) == 5:
            self.latest._jdf.queryExecution().logical().rdd().unpersist(True)
        return visit(self, *arguments)

    monkeypatch.setattr(crossed.SparkShards, "visit", losing)
    model = mlh.fit(spark.createDataFrame(rows), TREES, "gaussian", plan="subtrees")
    assert "an executor was lost" in caplog.text
    np.testing.assert_allclose(estimates(model), estimates(mlh.fit(rows, TREES, "gaussian")), 1e-5)


def test_driver_takes_them_and_the_limits_are_named(spark):
    rows = crossed_rows(1)
    frame = spark.createDataFrame(rows)
    model = mlh.fit(frame, TREES, "gaussian", plan="driver")
    np.testing.assert_allclose(estimates(model), estimates(mlh.fit(rows, TREES, "gaussian")))
    with pytest.raises(mlh.InputError, match='plan="subtrees"'):
        mlh.fit(frame, TREES, "gaussian", plan="levels")
    budget = "spark.mlh.crossedBudget"
    with setting(spark, budget, "1k"), pytest.raises(mlh.InputError, match=f"13 leaves.*{budget}"):
        mlh.fit(frame, TREES, "gaussian", plan="subtrees")
