"""A small input's counts come straight to the driver, within its budget."""

import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.encoding.frame import COUNT
from mlh_spark.engines.sources import open_frame
from mlh_spark.engines.spark.budgets import ARROW_READER
from mlh_spark.engines.spark.session import setting
from tests.support import estimates, formula, ragged


@pytest.mark.parametrize(("label", "budget"), [("b", 10**6), ("b" * 300, 10**6), ("b", 600)])
def test_the_counts_are_whole_or_refused(spark, tmp_path, label, budget):
    rows = pd.DataFrame({"a.b": ["a", label, None, "a", "c"], "x": [1, 2, 3, 1, 2**60]})
    rows.to_parquet(tmp_path / "rows.parquet")
    with setting(spark, ARROW_READER, "false"):
        tally = open_frame(str(tmp_path / "rows.parquet"), engine="spark").tally(["a.b", "x"])
    assert tally.input_rows == 5
    table = tally.fetch(budget)
    tally.release()
    if budget == 600:
        assert table is None
        return
    found = zip(*(table[name].to_pylist() for name in ("a.b", "x", COUNT)), strict=True)
    assert set(found) == {("a", 1, 2), (label, 2, 1), (None, 3, 1), ("c", 2**60, 1)}


def test_a_fit_through_sparks_reader_is_the_local_one(spark, tmp_path):
    ragged(4, "poisson", coarse=0.1).to_parquet(path := str(tmp_path / "rows.parquet"))
    with setting(spark, ARROW_READER, "false"):
        model = mlh.fit(path, formula("poisson"), "poisson", plan="auto")
    local = mlh.fit(path, formula("poisson"), "poisson", engine="local")
    assert estimates(model) == pytest.approx(estimates(local), rel=1e-7)
    assert model.fitted.warnings == local.fitted.warnings
