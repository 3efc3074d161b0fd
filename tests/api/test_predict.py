"""`predict`'s options, on the command and in Python."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from mlh_spark import InputError
from mlh_spark.cli.main import main

SCORES = ["prediction", "lower", "upper", "depth"]


def test_set_equals_a_column_of_that_value(models, held_out):
    model = models["binomial"]
    expected = model.predict(held_out.assign(position=2, page=None))[SCORES]
    for rows in (held_out, held_out.drop(columns=["position", "page"])):
        for values in ({"position": 2, "page": None}, {"Position": "2", "page": ""}):
            pd.testing.assert_frame_equal(model.predict(rows, set=values)[SCORES], expected)
    assert expected.depth.max() == 1


def test_level_scales_the_interval_on_the_link_scale(model, held_out):
    def width(**level):
        scored = model.predict(held_out, **level)
        return model.fitted.family.link(scored.upper) - model.fitted.family.link(scored.lower)

    assert np.allclose(width(level=0.5) / width(), norm.ppf(0.75) / norm.ppf(0.975), rtol=1e-9)
    ranked = model.rank(held_out, "site", 2, by="upper", level=0.5)
    expected = model.predict(held_out, level=0.5).groupby("site").upper.max()
    assert np.allclose(ranked.groupby("site").upper.max(), expected)


@pytest.mark.parametrize("level", [0, 1, 95, float("nan"), "0.9", None])
def test_a_level_is_a_probability(models, held_out, level):
    with pytest.raises(InputError, match="between 0 and 1"):
        models["gaussian"].predict(held_out, level=level)


def test_an_error_counts_the_bad_rows_of_all_tables(models, held_out, in_small_tables):
    in_small_tables()
    with pytest.raises(InputError, match="in 900 rows"):
        models["binomial"].predict(held_out, set={"x": "wide"})


def test_the_command_gives_what_python_does(models, held_out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    models["binomial"].save("m")
    held_out.to_parquet("rows.parquet")
    (tmp_path / "shared.toml").write_text('set = ["x=9"]')  # meant for rank
    flags = ["--set", "position=1", "--set", "page=", "--level", "0.8", "--config", "shared.toml"]
    assert main(["predict", "m", "rows.parquet", *flags, "--out", "out.parquet"]) == 0
    expected = models["binomial"].predict(held_out, set={"position": 1, "page": None}, level=0.8)
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), expected)
