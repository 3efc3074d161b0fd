"""One seed gives one answer, whatever the engine, the plan and the partitions."""

import uuid

import numpy as np
import pytest

import mlh_spark as mlh
from mlh_spark.engines.spark.session import setting
from mlh_spark.methods import kf, kf_b
from mlh_spark.methods.bootstrap import Replicates
from tests.support import estimates, formula, ragged


def on_spark(spark, rows):
    return spark.createDataFrame(rows).repartition(3)


def test_kf_b_runs_as_separate_spark_tasks_and_agrees_with_the_local_engine(
    spark, tmp_path, monkeypatch
):
    def signed(problem):
        from pyspark import TaskContext

        (tmp_path / f"{TaskContext.get().taskAttemptId()}_{uuid.uuid4()}").touch()
        return kf.fit(problem)

    rows, text = ragged(1, "binomial", (0.7, 0.5), 30), formula("binomial", "(1 | a/b)")
    local = mlh.fit(rows, text, method="kf-b", replicates=12, seed=5)
    monkeypatch.setattr(kf_b, "Replicates", lambda shop, _, start: Replicates(shop, signed, start))
    model = mlh.fit(on_spark(spark, rows), text, method="kf-b", replicates=12, seed=5)
    np.testing.assert_allclose(estimates(model), estimates(local), atol=1e-6)

    tasks, details = (
        [path.name.split("_")[0] for path in tmp_path.iterdir()],
        model.summary()["details"],
    )
    assert len(tasks) == details["replicates"]
    assert len(set(tasks)) >= 2 * (details["rounds"] + 1)  # each round and the slope, on both cores


@pytest.mark.parametrize("plan", ["subtrees", pytest.param("levels", marks=pytest.mark.slow)])
def test_coarse_rows_and_replicates_that_do_not_fit_a_task(spark, plan):
    rows, text = ragged(2, sd=(1.0,) * 2, top=12, coarse=0.3), formula("gaussian", "(1 | a/b)")
    settings = {"coarse": "random", "bootstrap": 2, "seed": 4}
    local = mlh.fit(rows, text, "gaussian", **settings)
    with setting(spark, "spark.mlh.driverBudget", "1k"):
        model = mlh.fit(on_spark(spark, rows), text, "gaussian", plan=plan, **settings)
    np.testing.assert_allclose(estimates(model), estimates(local), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("budget", ["1k", "1m"])
def test_kf_c_on_plan_subtrees(spark, budget):
    rows, text = ragged(3, "binomial", top=12, coarse=0.3), formula("binomial")
    rows = rows.dropna(subset="a")  # the first shuffle then has no row to move
    settings = {"method": "kf-c", "grid": "0.4,0.9/0.5/0.6", "coarse": "random"}
    local = mlh.fit(rows, text, **settings)
    with setting(spark, "spark.mlh.driverBudget", budget):
        model = mlh.fit(on_spark(spark, rows), text, plan="subtrees", **settings)
    np.testing.assert_allclose(estimates(model), estimates(local), atol=1e-4)
    found, expected = (
        [point["log_likelihood"] for point in fit.fitted.diagnostics["grid"]]
        for fit in (model, local)
    )
    np.testing.assert_allclose(found, expected, atol=5e-3)
