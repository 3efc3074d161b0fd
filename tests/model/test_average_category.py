"""`--unseen`: the average category is checked against the mixture of the known ones."""

import json
import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mlh_spark as mlh
from mlh_spark import InputError
from mlh_spark.cli.main import main
from mlh_spark.model.average_category import category_shares

SCORES = ["prediction", "lower", "upper", "depth"]


def moments(model, rows, **keywords):
    """The centre and the variance on the scale of the link."""
    scored, link = model.predict(rows, **keywords), model.fitted.family.link
    lower, upper = link(scored.lower.to_numpy()), link(scored.upper.to_numpy())
    return (lower + upper) / 2, ((upper - lower) / 2 / norm.ppf(0.975)) ** 2


def mixture(model, rows, shares):
    centres, variances = np.stack(
        [moments(model, rows.assign(position=p)) for p in shares.index], 1
    )
    centre = shares.to_numpy() @ centres
    return centre, shares.to_numpy() @ (variances + (centres - centre) ** 2)


@pytest.fixture(scope="module")
def skewed(train):
    return train.assign(w=train.position**2, half=np.where(train.id % 3, "a", "b"))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("click ~ C(position) + (1 | site/page)", "binomial"),
        ("y ~ C(position) * x + C(position):half + (x | site)", "gaussian"),
        ("events ~ 0 + x:C(position) + offset(log(hours)) + (1 | site)", "poisson"),
    ],
)
def test_the_average_has_the_moments_of_the_mixture(skewed, held_out, formula, family):
    model, rows = mlh.fit(skewed, formula, family, weights="w"), held_out[:60].assign(half="b")
    shares = skewed.groupby("position").w.sum() / skewed.w.sum()
    found = moments(model, rows.assign(position=9), unseen="average")
    np.testing.assert_allclose(found, mixture(model, rows, shares), rtol=1e-7, atol=1e-10)


def test_a_factor_among_the_slopes_spreads_by_its_covariance(skewed, held_out):
    data = skewed.assign(y=skewed.y + (skewed.position == 2) * (skewed.site.str.len() - 2) * 2)
    model = mlh.fit(data, "y ~ C(position) + (C(position) | site)", "gaussian")
    rows, shares = held_out[:1].assign(site="new"), data.position.value_counts(normalize=True)
    found = moments(model, rows.assign(position=9), unseen="average")
    np.testing.assert_allclose(found, mixture(model, rows, shares), rtol=1e-7)


@pytest.mark.parametrize("unseen", ["average", "null"])
def test_other_rows_are_untouched_and_the_rest_counted(
    models, held_out, unseen, caplog, in_small_tables
):
    in_small_tables()
    model, new = models["binomial"], held_out.id % 4 == 0
    rows = held_out.assign(
        position=held_out.position.mask(new, 9), x=held_out.x.mask(held_out.id == 0)
    )
    with caplog.at_level(logging.WARNING, "mlh_spark"):
        scored = model.predict(rows, unseen=unseen)
    assert [("'position'" in text, "in 224 rows" in text) for text in caplog.messages] == [(1, 1)]
    expected = model.predict(held_out)
    pd.testing.assert_frame_equal(scored[SCORES][~new], expected[SCORES][~new])
    assert scored.depth.equals(expected.depth)
    assert scored.prediction.isna().sum() == {"average": 1, "null": 225}[unseen]
    ranked = model.rank(rows, "page", 1000, unseen=unseen)
    assert len(ranked) == scored.prediction.count()


def test_the_default_is_an_error_that_names_the_option(models, held_out):
    with pytest.raises(InputError, match=r'not seen in 900 rows.*unseen="average"'):
        models["binomial"].predict(held_out.assign(position=9))
    with pytest.raises(InputError, match="one of fail, average, null"):
        models["binomial"].predict(held_out, unseen="mean")


def test_the_command_reports_the_count(models, held_out, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    models["binomial"].save("m")
    held_out.assign(position=held_out.position + 1).to_csv("rows.csv", index=False)
    assert (
        main(["predict", "m", "rows.csv", "--unseen", "average", "--out", "o.csv", "--json"]) == 0
    )
    (warning,) = json.loads(capsys.readouterr().out)["warnings"]
    assert f"in {(held_out.position == 3).sum()} rows" in warning
    assert pd.read_csv("o.csv").prediction.notna().all()


def test_format_1_has_the_shares_of_main_effects_in_its_basis(skewed):
    formula = "y ~ x * C(position) + hours:half + (1 | site)"
    fitted = replace(mlh.fit(skewed, formula, "gaussian", weights="w").fitted, shares={})
    position, half = fitted.encoding.factors
    shares = skewed.groupby("position").w.sum() / skewed.w.sum()
    np.testing.assert_allclose(category_shares(fitted, position), shares)
    with pytest.raises(InputError, match="category of 'half' was; fit it again"):
        category_shares(fitted, half)


def test_a_stage_takes_the_options_and_keeps_them(spark, models, held_out, tmp_path, caplog):
    from mlh_spark.ml import MultilevelRegressionModel

    model, rows = models["binomial"], held_out.drop(columns="x").assign(position=9)
    stage = MultilevelRegressionModel(model).setUnseen("average").setLevel(0.5)
    stage.setHeldValues({"x": np.float64(1), "page": None}).save(str(tmp_path / "stage"))
    stage = MultilevelRegressionModel.load(str(tmp_path / "stage"))
    with caplog.at_level(logging.WARNING, "mlh_spark"):
        scored = stage.transform(spark.createDataFrame(rows)).toPandas()
    assert "in 900 rows" in caplog.text
    expected = model.predict(rows, unseen="average", level=0.5, set={"x": 1, "page": None})
    pd.testing.assert_frame_equal(scored[SCORES], expected[SCORES])
