"""`precision` divides a row's residual variance, as `weights` does in lmer."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

import mlh_spark as mlh
from mlh_spark.cli.main import main
from tests.support import estimates, paths, ragged, shared_covariance

SLEEP = "Reaction ~ Days + (1 | Subject)"


@pytest.fixture(scope="module")
def rows(data):
    return pd.read_csv(data / "faults" / "inverse_variances.csv")


def fit(rows, text=SLEEP, **options):
    return mlh.fit(rows, text, "gaussian", precision="w", **options)


@pytest.mark.parametrize(
    ("text", "method", "expected"),
    [
        # m <- lmer(text, d, weights = w, REML = method == "reml")
        # c(fixef(m), sqrt(diag(vcov(m))), attr(VarCorr(m)[[1]], "stddev"), sigma(m), logLik(m))
        (SLEEP, "reml", [251.406, 10.6156, 9.48978, 0.804145, 36.0382, 7.61929, -895.665]),
        (SLEEP, "kf", [251.4, 10.616, 9.25657, 0.801635, 34.9582, 7.59572, -899.443]),
        (
            SLEEP.replace("1 |", "Days |"),
            "ml",
            [251.778, 10.4986, 6.5667, 1.55308, 23.8055, 5.98857, 6.1116, -875.04],
        ),
    ],
)
def test_it_equals_lmer(rows, text, method, expected):
    model = fit(rows, text, method=method)
    np.testing.assert_allclose(estimates(model), expected, rtol=5e-5)
    assert model.summary()["warnings"] == []


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_the_likelihood_is_the_dense_one_also_with_frequency_weights(seed):
    rng, rows = np.random.default_rng(seed), ragged(seed, sd=(0.7, 0.5), coarse=0.1)
    rows = rows.assign(w=rng.lognormal(rng.normal(0, 4), 1, len(rows)), f=1 + rows.n // 6)
    model = fit(rows, "y ~ x + (1 | a/b)", weights="f", method="ml").fitted
    every = rows.loc[rows.index.repeat(rows.f)]
    keys = paths(every, "ab")
    covariance = shared_covariance(keys, keys, model.level_covariances)[:, 0, :, 0]
    covariance += np.diag(model.residual_variance / every.w)
    mean = model.coefficients[0] + model.coefficients[1] * every.x
    dense = multivariate_normal(mean, covariance).logpdf(every.y)
    assert model.log_likelihood == pytest.approx(dense, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    "options", [{}, {"method": "map"}, {"method": "kf"}, {"bootstrap": 3}, {"coarse": "random"}]
)
def test_a_constant_precision_changes_only_the_residual_sd(rows, unit, options):
    rows = pd.concat([rows, rows.assign(Reaction=rows.Reaction + 9 * rows.Days)[::7]])
    plain, model = (
        mlh.fit(rows, SLEEP, "gaussian", **options),
        fit(rows.assign(w=unit), **options),
    )
    scale = np.array([1, 1, 1, 1, 1, unit**0.5, 1])
    np.testing.assert_allclose(estimates(model), scale * estimates(plain), rtol=1e-5)
    assert model.summary()["levels"][0]["icc"] == pytest.approx(plain.summary()["levels"][0]["icc"])
    pd.testing.assert_frame_equal(model.predict(rows), plain.predict(rows), rtol=1e-5)


def test_a_coarse_row_goes_whole_to_one_child(rows):
    rows = rows.assign(w=1000 * rows.w, Subject=rows.Subject.mask(rows.index == 0))
    found = fit(rows, coarse="random").fitted.log_likelihood
    each = [fit(rows.fillna(subject)).fitted.log_likelihood for subject in set(rows.Subject[1:])]
    assert np.abs(np.array(each) - found).min() < 1e-6


def test_the_sampler_agrees(rows):
    model = fit(rows, method="gibbs", chains=1, draws=300, prior_sd=1e4)
    np.testing.assert_allclose(estimates(model)[:-1], estimates(fit(rows))[:-1], rtol=0.15)


def test_a_saved_model_scores_without_the_column_and_evaluates_with_it(rows, tmp_path):
    fit(rows).save(tmp_path / "model")
    model = mlh.load(tmp_path / "model")
    scored = model.predict(rows.drop(columns="w"))
    variance = ((scored.upper - scored.prediction) / norm.ppf(0.975)) ** 2
    variance += model.summary()["residual_sd"] ** 2 / rows.w
    loss = -norm.logpdf(rows.Reaction, scored.prediction, np.sqrt(variance)).mean()
    assert model.evaluate(rows)["log_loss"] == pytest.approx(loss)


def test_unusable_precisions_are_counted(rows):
    bad = rows.assign(w=[0, np.nan, -1, *rows.w[3:]])
    with pytest.raises(mlh.InputError, match="'w' has a negative precision in 1 row"):
        fit(bad)
    model = fit(bad, bad_rows="drop")
    assert len(model.summary()["warnings"]) == 3 and "a precision of 0" in str(model.summary())
    np.testing.assert_allclose(estimates(model), estimates(fit(rows[3:])))
    with pytest.raises(mlh.InputError, match=r'for the gaussian family.*weights="w"'):
        mlh.fit(rows, SLEEP, precision="w")


@pytest.mark.parametrize("decay", [[], ["--half-life-days", "1e9"]])
def test_retraining_takes_it(rows, tmp_path, capsys, decay):
    rows.assign(date=[f"2026-03-0{1 + n % 3}" for n in rows.index]).to_csv(tmp_path / "log.csv")
    places = ["--data", str(tmp_path / "log.csv"), "--registry", str(tmp_path / "registry")]
    model = ["--formula", SLEEP, "--family", "gaussian", "--precision", "w", *decay]
    days = ["--as-of", "2026-03-03", "--window-days", "3", "--json"]
    assert main(["retrain", *places, *model, *days]) == 0
    held, earlier = rows[2::3], fit(rows.drop(rows.index[2::3]))
    loss = np.average((held.Reaction - earlier.predict(held).prediction) ** 2, weights=held.w)
    metrics = json.loads(capsys.readouterr().out)["metrics"]
    assert list(metrics["constant"].values())[1] == pytest.approx(loss, 1e-4)
    found = estimates(mlh.load(tmp_path / "registry"))
    np.testing.assert_allclose(found[:-1], estimates(fit(rows))[:-1], rtol=1e-4)

    model[model.index("--precision")] = "--weights"
    main(["retrain", *places, *model, *days])
    assert "use --precision w instead" in capsys.readouterr().err


@pytest.mark.parametrize("plan", ["driver", "subtrees", "levels"])
def test_every_plan_and_the_estimator_agree(spark, rows, plan):
    from mlh_spark.ml import MultilevelRegression, MultilevelRegressionModel

    estimator = MultilevelRegression(formula=SLEEP, family="gaussian", precisionCol="w", plan=plan)
    model = estimator.fit(spark.createDataFrame(rows)).model
    np.testing.assert_allclose(estimates(model), estimates(fit(rows)), rtol=1e-6)
    stage = MultilevelRegressionModel(model)
    assert (stage.getPrecisionCol(), stage.getFamily()) == ("w", "gaussian")
