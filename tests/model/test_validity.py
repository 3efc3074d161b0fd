"""A model that is not whole is never returned, and rounding never makes a prediction certain."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.cli.main import main
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.methods import gaussian
from tests.support import ragged

TEXT = "y ~ x + (1 | a)"


def changed(model, **fields):
    return mlh.Model(NodeStore(replace(model.fitted, **fields), model.nodes.frame(), None))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"residual_variance": -1.0}, "the residual variance"),
        ({"covariance": np.diag([1.0, np.nan])}, "a standard error"),
        ({"covariance": np.zeros((2, 2))}, "a standard error"),
    ],
)
def test_a_fit_that_broke_down_leaves_the_old_model(tmp_path, monkeypatch, capsys, damage, cause):
    ragged(1).to_csv(tmp_path / "rows.csv")
    command = ["fit", str(tmp_path / "rows.csv"), "--formula", TEXT, "--family", "gaussian"]
    command += ["--out", str(tmp_path / "model"), "--overwrite"]
    assert main(command) == 0
    before, reml = mlh.load(tmp_path / "model").summary(), gaussian.fit_reml
    monkeypatch.setattr(gaussian, "fit_reml", lambda problem: replace(reml(problem), **damage))
    assert main(command) == 2
    assert f"the fit broke down: {cause}" in capsys.readouterr().err
    assert mlh.load(tmp_path / "model").summary() == before


def test_a_saved_negative_variance_is_called_damage(tmp_path):
    changed(mlh.fit(ragged(1), TEXT, "gaussian"), residual_variance=-2.0).save(tmp_path / "model")
    with pytest.raises(mlh.InputError, match=r"damaged.*residual variance of 0 or less"):
        mlh.load(tmp_path / "model")


@pytest.mark.parametrize("method", ["ep", "kf"])
def test_no_prediction_is_certain_and_evaluate_says_where_it_clips(method):
    rows = ragged(2, sd=(0.5,), top=30).assign(y=lambda rows: rows.x > 0)
    model = mlh.fit(rows, TEXT, method=method)
    assert model.evaluate(rows)["warnings"] == []
    far = pd.DataFrame({"x": [-1e4, 0, 1e4], "a": "n0", "y": [1, 0, 0]})
    scores = model.predict(far)[["prediction", "lower", "upper"]]
    assert ((scores > 0) & (scores < 1)).all(axis=None)
    result = model.evaluate(far)
    (warning,) = result["warnings"]
    assert "for 2 trials, so the log loss is clipped" in warning
    assert result["log_loss"] == pytest.approx((708 + 37 + 0.7) / 3, abs=0.5)


@pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=pytest.mark.spark)])
def test_the_gaussian_baseline_has_the_offset(request, engine):
    rows = ragged(3, top=20).assign(base=lambda rows: 1e3 * rows.n, y=lambda r: r.y + r.base)
    train, held = rows[::2], rows[1::2]
    model = mlh.fit(train, "y ~ x + offset(base) + (1 | a)", "gaussian")
    opened = held if engine == "local" else request.getfixturevalue("spark").createDataFrame(held)
    result, rest = model.evaluate(opened), held.y - held.base
    squares = np.mean((rest - (train.y - train.base).mean()) ** 2)
    assert result["baseline_rmse"] == pytest.approx(squares**0.5)
    assert result["baseline_log_loss"] == pytest.approx((np.log(2 * np.pi * squares) + 1) / 2)
    first_format = changed(model, mean_offset=None).evaluate(held)
    assert first_format["baseline_rmse"] == pytest.approx(rest.std(ddof=0))
