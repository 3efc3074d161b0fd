"""The estimator fits several trees with the solver that it is given."""

import numpy as np

import mlh_spark as mlh
from mlh_spark.ml import MultilevelRegression, MultilevelRegressionModel

FORMULA = "y ~ x + (1 | site) + (1 | page)"


def test_a_crossed_stage_equals_the_local_fit(spark, train, tmp_path):
    rows = spark.createDataFrame(train)
    stage = MultilevelRegression(formula=FORMULA, family="gaussian", solver="iterative").fit(rows)
    stage.save(str(tmp_path / "stage"))
    stage = MultilevelRegressionModel.load(str(tmp_path / "stage"))
    assert stage.getSolver() == stage.summary["solver"] == "iterative"
    scores = ["prediction", "lower", "upper", "depth"]
    expected = mlh.fit(train, FORMULA, "gaussian", solver="iterative").predict(train)
    np.testing.assert_allclose(stage.transform(rows).toPandas()[scores], expected[scores], 1e-6)
