"""The Spark plans against the local engine."""

import logging

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.engines.spark.session import setting
from mlh_spark.engines.spark.shuffle import Shuffle
from tests.support import as_table, estimates, formula, ragged

PLANS = ["driver", "subtrees", "levels"]
SCORES = ["prediction", "lower", "upper", "depth"]


def hot(seed, family, **options):
    """One subtree holds about 70% of the leaves, and a tenth of the paths stop early."""
    rows = ragged(seed, family, top=20, coarse=0.1, **options)
    moved = rows.a.isin([f"n{k}" for k in range(14)])
    return rows.assign(b=rows.b.mask(moved, rows.a + rows.b), a=rows.a.mask(moved, "hot"))


def same_fit(model, local):
    np.testing.assert_allclose(estimates(model), estimates(local), atol=1e-4)
    assert model.fitted.nodes == local.fitted.nodes
    found, expected = model.effects(), local.effects()
    found = found if isinstance(found, pd.DataFrame) else found.toPandas()
    order = [*local.fitted.encoding.key_columns, "term"]
    found, expected = (t.sort_values(order, ignore_index=True) for t in (found, expected))
    pd.testing.assert_frame_equal(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("plan", PLANS)
def test_clicks_on_a_hot_ragged_tree(spark, plan, tmp_path):
    rows, text = hot(1, "binomial", sd=(0.7, 0.5)), formula("binomial", "(1 | a/b)")
    model, local = mlh.fit(as_table(rows), text, plan=plan), mlh.fit(rows, text)
    assert (model.summary()["engine"], model.summary()["plan"]) == ("spark", plan)
    same_fit(model, local)

    model.save(tmp_path / "from-spark")
    expected = local.predict(rows)[SCORES]
    found = mlh.load(tmp_path / "from-spark").predict(rows)[SCORES]
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("plan", ["subtrees", "auto"])
def test_vector_effects_on_three_levels_with_a_split_family(spark, plan, caplog):
    """With these budgets `auto` needs plan levels, and spreads a parent's children over tasks."""
    rows, text = hot(2, "gaussian", slope=0.5), formula("gaussian", "(x | a) + (1 | a:b/c)")
    with (
        setting(spark, "spark.mlh.driverBudget", "1k"),
        setting(spark, "spark.mlh.taskBudget", "12k"),
        caplog.at_level(logging.INFO, "mlh_spark"),
    ):
        model = mlh.fit(as_table(rows), text, "gaussian", plan=plan)
    assert plan != "auto" or "plan levels, because one subtree" in caplog.text
    same_fit(model, mlh.fit(rows, text, "gaussian"))


@pytest.mark.slow
@pytest.mark.parametrize("plan", PLANS[1:])
@pytest.mark.parametrize(
    ("family", "method", "random"),
    [
        ("poisson", "kf", "(1 | a/b/c)"),
        ("gaussian", "kf", "(1 | a/b/c)"),
        ("binomial", "ep", "(1 | a/b/c)"),
        ("binomial", "kf", "(x || a/b)"),
    ],
)
def test_more_methods(spark, plan, family, method, random):
    rows, text = hot(3, family, slope=0.5), formula(family, random)
    model = mlh.fit(as_table(rows), text, family, method=method, plan=plan)
    same_fit(model, mlh.fit(rows, text, family, method=method))


def test_auto_notices_that_a_continuous_covariate_does_not_collapse(spark, caplog):
    rows = ragged(4, sd=(1.0,), top=40)
    rows = rows.loc[rows.index.repeat(30)]
    rows = rows.assign(x=np.random.default_rng(0).normal(size=len(rows)))
    with (
        setting(spark, "spark.mlh.driverBudget", "64k"),
        caplog.at_level(logging.INFO, "mlh_spark"),
    ):
        small = mlh.fit(as_table(rows), "y ~ kind + (1 | a)", "gaussian", engine="spark")
        large = mlh.fit(as_table(rows), "y ~ x + (1 | a)", "gaussian", engine="spark")
        with pytest.raises(mlh.InputError, match="exceed the driver's budget"):
            mlh.fit(as_table(rows), "y ~ x + (1 | a)", "gaussian", plan="driver")
    assert (small.fitted.plan, large.fitted.plan) == ("driver", "subtrees")
    assert "plan subtrees, because the cells" in caplog.text


def test_spark_scores_a_model_that_the_local_engine_saved(spark, tmp_path):
    rows = ragged(5, "poisson", coarse=0.1).assign(row=lambda rows: rows.index)
    local = mlh.fit(rows[rows.a != "n0"], formula("poisson"), "poisson")
    local.save(tmp_path / "model")
    for budget in ("1g", "0"):  # the node table goes to each task, or is joined
        with setting(spark, "spark.mlh.broadcastBudget", budget):
            scored = mlh.load(tmp_path / "model", spark=spark).predict(spark.createDataFrame(rows))
        found = scored.toPandas().sort_values("row")[SCORES]
        np.testing.assert_allclose(found, local.predict(rows)[SCORES], rtol=1e-12)


def test_each_bucket_has_a_partition_of_its_own(spark):
    shuffle = Shuffle(7)
    messages = spark.createDataFrame([(int(a),) for a in shuffle.addresses], "address int")
    placed = shuffle.repartition(messages).selectExpr("address", "spark_partition_id()").collect()
    assert dict(placed) == {
        int(address): bucket for bucket, address in enumerate(shuffle.addresses)
    }
