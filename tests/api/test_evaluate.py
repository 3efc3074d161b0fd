import json
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlh_spark as mlh
from mlh_spark.arrays.histogram import Histogram
from mlh_spark.cli.main import main
from mlh_spark.core.draws import multinomial_split
from mlh_spark.core.hashing import mix


def mann_whitney(scored):
    yes, no = (scored.prediction[scored.click == value].round(12) for value in (1, 0))
    return stats.mannwhitneyu(yes, no).statistic / len(yes) / len(no)


def test_binomial_measures(models, train, held_out):
    result, scored = models["binomial"].evaluate(held_out), models["binomial"].predict(held_out)
    expected = {
        "rows": 900,
        "log_loss": -stats.bernoulli.logpmf(scored.click, scored.prediction).mean(),
        "baseline_log_loss": -stats.bernoulli.logpmf(scored.click, train.click.mean()).mean(),
        "auc": mann_whitney(scored),
        "auc_error": 0,
        "calibration": scored.prediction.sum() / scored.click.sum(),
    }
    assert {name: result[name] for name in expected} == pytest.approx(expected, rel=1e-10)
    curve = pd.DataFrame(result["calibration_curve"])
    assert curve.predicted.is_monotonic_increasing and curve.weight.between(70, 110).all()
    assert curve.weight @ curve.observed == pytest.approx(scored.click.sum())


def test_the_poisson_baseline_knows_the_exposure(models, held_out):
    result, scored = models["poisson"].evaluate(held_out), models["poisson"].predict(held_out)
    constant = scored.hours * scored.events.sum() / scored.hours.sum()
    for name, mean in (("log_loss", scored.prediction), ("baseline_log_loss", constant)):
        assert result[name] == pytest.approx(-stats.poisson.logpmf(scored.events, mean).mean())
    assert result["auc"] is None


def test_without_an_offset_the_poisson_baseline_is_the_training_mean(train, held_out):
    result = mlh.fit(train, "events ~ (1 | site)", "poisson").evaluate(held_out)
    expected = -stats.poisson.logpmf(held_out.events, train.events.mean()).mean()
    assert result["baseline_log_loss"] == pytest.approx(expected)


def test_gaussian_measures(models, train, held_out):
    model = models["gaussian"]
    result, scored = model.evaluate(held_out), model.predict(held_out)
    sd = np.hypot((scored.upper - scored.lower) / 3.919928, model.summary()["residual_sd"])
    assert result["rmse"] == pytest.approx(np.sqrt(np.mean((scored.y - scored.prediction) ** 2)))
    assert result["baseline_rmse"] ** 2 == pytest.approx(np.mean((scored.y - train.y.mean()) ** 2))
    expected = -stats.norm.logpdf(scored.y, scored.prediction, sd).mean()
    assert result["log_loss"] == pytest.approx(expected)


def test_counts_and_weights_equal_the_rows_they_stand_for(train, held_out):
    def counted(rows):
        return rows.groupby("site").click.agg(clicks="sum", shown="size").reset_index()

    def weighted(rows):
        return rows.groupby(["site", "click"]).size().reset_index(name="n")

    plain = mlh.fit(train, "click ~ (1 | site)").evaluate(held_out)
    for shape, formula, options in (
        (counted, "clicks ~ (1 | site)", {"trials": "shown"}),
        (weighted, "click ~ (1 | site)", {"weights": "n"}),
    ):
        result = mlh.fit(shape(train), formula, **options).evaluate(shape(held_out), splits=5)
        for name in ("weight", "log_loss", "baseline_log_loss", "auc", "calibration"):
            assert result[name] == pytest.approx(plain[name], rel=1e-5)
        assert all(130 < part["weight"] < 230 for part in result["splits"])


def test_neither_order_nor_cutting_changes_anything(model, held_out, figures, in_small_tables):
    whole = model.evaluate(held_out, splits=4, seed=3)
    in_small_tables()
    shuffled = held_out.sample(frac=1, random_state=0)
    assert figures(model.evaluate(shuffled, 4, 3)) == pytest.approx(figures(whole), rel=1e-10)
    assert model.evaluate(held_out, 4, 4)["splits"][0]["log_loss"] != whole["splits"][0]["log_loss"]
    parts = pd.DataFrame(whole["splits"])
    assert parts.weight.sum() == 900
    assert parts.weight @ parts.log_loss / 900 == pytest.approx(whole["log_loss"])


def test_identical_rows_are_dealt_out_one_by_one(models, train):
    rows = train.iloc[[0] * 40_000].assign(click=np.arange(40_000) % 4 == 0)
    parts = pd.DataFrame(models["binomial"].evaluate(rows, splits=100)["splits"])
    assert parts.weight.std() == pytest.approx(np.sqrt(400), rel=0.25)
    assert (1 / parts.calibration).pipe(stats.variation) == pytest.approx(
        np.sqrt(3 / 400), rel=0.25
    )


@pytest.mark.parametrize("units", [1, 7, 100, 1000])
def test_dealing_is_multinomial(units):
    counts = np.zeros((4, 5000))
    hashes = mix(np.arange(5000, dtype=np.uint64))
    for part, (rows, taken) in enumerate(multinomial_split(np.full(5000, float(units)), hashes, 4)):
        counts[part, rows] = taken
    law = stats.multinomial(units, [0.25] * 4)
    assert (counts.sum(axis=0) == units).all()
    assert counts.mean(axis=1) == pytest.approx(law.mean(), abs=0.025 * np.sqrt(units))
    assert np.cov(counts) == pytest.approx(law.cov(), abs=0.015 * units)


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=60), st.integers(1, 5))
def test_a_histogram_does_not_depend_on_its_parts(values, parts):
    def histogram(scores):
        return Histogram.of(scores, np.ones((1, len(scores))), 8)

    whole = histogram(np.array(values))
    merged = reduce(Histogram.merge, map(histogram, np.array_split(np.array(values), parts)))
    assert len(whole.keys) <= 8 and whole.sums.sum() == len(values)
    assert (merged.keys.tolist(), merged.sums.tolist()) == (
        whole.keys.tolist(),
        whole.sums.tolist(),
    )


def test_a_binned_auc_is_within_its_stated_bound(models, held_out):
    rows = held_out.loc[held_out.index.repeat(120)]
    rows = rows.assign(x=rows.x + np.random.default_rng(0).normal(0, 0.3, len(rows)))
    result = models["binomial"].evaluate(rows)
    exact = mann_whitney(models["binomial"].predict(rows))
    assert 0 < abs(result["auc"] - exact) <= result["auc_error"] < 2e-5


def test_rows_that_cannot_be_used(models, held_out):
    model, rows = models["binomial"], held_out.copy()
    rows.loc[:2, "click"], rows.loc[5:6, "x"] = 2, np.nan
    with pytest.raises(mlh.InputError, match=r"'click'.* in 3 rows"):
        model.evaluate(rows)
    result = model.evaluate(rows, bad_rows="drop")
    assert result["rows"] == 895 and len(result["warnings"]) == 2
    lost = model.evaluate(held_out.assign(click=0))
    assert lost["auc"] is lost["calibration"] is None and "no AUC" in lost["warnings"][0]


@pytest.mark.parametrize(
    ("change", "splits", "message"),
    [
        (lambda rows: rows[:0], None, "no rows"),
        (lambda rows: rows.assign(x=np.nan), None, "no row can be used"),
        (lambda rows: rows.drop(columns="click"), None, "no column 'click'"),
        (lambda rows: rows[:3], 20, "too few"),
        (lambda rows: rows, 0, "not 0"),
    ],
)
def test_refusals(models, held_out, change, splits, message):
    with pytest.raises(mlh.InputError, match=message):
        models["binomial"].evaluate(change(held_out), splits)


def test_the_command_reads_text_as_python_reads_a_frame(model, held_out, figures, tmp_path, capsys):
    model.save(tmp_path / "m")
    held_out.to_csv(tmp_path / "rows.csv", index=False)
    command = ["evaluate", str(tmp_path / "m"), str(tmp_path / "rows.csv"), "--splits", "3"]
    assert main([*command, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert figures(printed) == pytest.approx(figures(model.evaluate(held_out, 3)))
    assert main(command) == 0
    assert "Log loss, constant model" in capsys.readouterr().out
