import gc
import time

import numpy as np
import pytest

import mlh_spark as mlh
from tests.support import ragged

ADAPTIVE = "spark.sql.adaptive.enabled"


def caches_are_freed(spark):
    """Another thread frees them, so wait for it."""
    gc.collect()
    manager = spark._jsparkSession.sharedState().cacheManager()
    for _ in range(1000):
        if manager.isEmpty():
            return True
        time.sleep(0.02)
    return False


@pytest.mark.parametrize("plan", ["subtrees", "levels"])
def test_a_fit_keeps_its_settings_and_its_cache_to_itself(plan, spark, monkeypatch):
    spark.catalog.clearCache()
    seen = set()
    with monkeypatch.context() as patch:
        change = type(spark.conf).set

        def watch(conf, key, value):
            change(conf, key, value)
            seen.add(spark.conf.get(ADAPTIVE))

        patch.setattr(type(spark.conf), "set", watch)
        rows = ragged(1, "binomial", sd=(0.7,)).assign(row=lambda rows: rows.index)
        frame, text = spark.createDataFrame(rows), "cbind(y, n - y) ~ (1 | a)"
        model = mlh.fit(frame, text, method="kf", plan=plan)
    assert seen == {"true"}
    scores = model.predict(frame).select("row", "prediction")
    assert scores.sparkSession is spark
    assert not spark._jsparkSession.sharedState().cacheManager().isEmpty()

    del model
    assert caches_are_freed(spark)
    expected = mlh.fit(rows, text, method="kf").predict(rows)["prediction"]
    np.testing.assert_allclose(scores.toPandas().sort_values("row").prediction, expected, atol=1e-4)
