"""Residuals, simulated responses and the dispersion check."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pytest import approx
from scipy import stats

import mlh_spark as mlh
from mlh_spark import InputError
from mlh_spark.api.diagnostics import residual_sample
from mlh_spark.engines.sources import open_frame

SLOPES = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture(scope="module")
def sleep(data):
    return pd.read_csv(data / "sleepstudy.csv")


@pytest.fixture(scope="module")
def slopes(sleep):
    return mlh.fit(sleep, SLOPES, "gaussian")


@pytest.fixture(scope="module")
def herds(data):
    return pd.read_csv(data / "cbpp.csv")


def synthetic(family, seed=0, groups=150, size=20, mean=3.0, shape=2.0, sd=0.6):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(groups), size), rng.integers(3, size=groups * size)
    mu = mean * np.exp(0.3 * (x - 1) + rng.normal(0, sd, groups)[g])
    y = {
        "poisson": lambda: rng.poisson(mu),
        "negbinomial": lambda: rng.negative_binomial(shape, shape / (shape + mu)),
        "gamma": lambda: rng.gamma(shape, mu / shape),
        "binomial": lambda: rng.binomial(1, mu / (1 + mu)),
        "gaussian": lambda: rng.normal(np.log(mu)),
    }[family]()
    return pd.DataFrame({"y": y, "x": x, "g": g})


def test_gaussian_residuals_are_lme4s(slopes, sleep, data, in_small_tables):
    in_small_tables()
    expected = [-4.1036558, -14.6252175, -42.1955792]  # head(residuals(lmer(SLOPES, sleepstudy)))
    for kind in ("response", "pearson", "deviance"):
        assert slopes.residuals(sleep, kind)[:3].tolist() == approx(expected, abs=2e-3)
    found = slopes.residuals(sleep)
    assert slopes.residuals(data / "sleepstudy.csv").tolist() == approx(found.tolist())
    assert slopes.residuals(pa.Table.from_pandas(sleep)).to_pylist() == found.tolist()
    pd.testing.assert_series_equal(slopes.residuals(sleep[::-1]), found[::-1])


def test_binomial_residuals_in_both_spellings(herds):
    counts = mlh.fit(herds, "incidence ~ C(period) + (1 | herd)", trials="size")
    shares = mlh.fit(herds, "I(incidence / size) ~ C(period) + (1 | herd)", weights="size")
    y, n, rate = herds.incidence, herds["size"], counts.predict(herds).prediction
    deviance = 2 * (stats.binom.logpmf(y, n, y / n) - stats.binom.logpmf(y, n, rate))
    expected = {
        "response": y / n - rate,
        "pearson": (y - n * rate) / stats.binom.std(n, rate),
        "deviance": np.sign(y / n - rate) * np.sqrt(deviance),
    }
    for kind, values in expected.items():
        for model in (counts, shares):
            assert model.residuals(herds, kind).tolist() == approx(values.tolist(), abs=1e-5)
    assert (shares.simulate(herds) * n).round(9).between(0, n).all()


@pytest.mark.parametrize("family", ["poisson", "negbinomial", "gamma"])
def test_residuals_with_the_log_link(family):
    rows = synthetic(family, groups=20)
    model = mlh.fit(rows, "y ~ x + (1 | g)", family)
    y, mean, shape = rows.y, model.predict(rows).prediction, model.summary()["shape"]
    density, sd = {  # R leaves the gamma's shape out
        "poisson": (lambda mu: stats.poisson.logpmf(y, mu), lambda: mean**0.5),
        "negbinomial": (
            lambda mu: stats.nbinom.logpmf(y, shape, shape / (shape + mu)),
            lambda: (mean + mean**2 / shape) ** 0.5,
        ),
        "gamma": (lambda mu: stats.expon.logpdf(y, scale=mu), lambda: mean),
    }[family]
    assert model.residuals(rows, "pearson").tolist() == approx(((y - mean) / sd()).tolist())
    assert (model.residuals(rows) ** 2).tolist() == approx(2 * (density(y) - density(mean)))


def test_rows_that_cannot_be_used(slopes, sleep, caplog):
    rows = sleep[:4].assign(Days=[0, None, 2, 3], Reaction=[250, 250, None, np.inf])
    with pytest.raises(InputError, match="infinite"):
        slopes.residuals(rows)
    assert slopes.residuals(rows, bad_rows="drop").isna().tolist() == [False, True, True, True]
    assert "infinite" in caplog.text
    assert slopes.simulate(rows).isna().tolist() == [False, True, False, False]
    assert len(slopes.residuals(sleep[:0])) == len(slopes.simulate(sleep[:0])) == 0
    with pytest.raises(InputError, match="kind is one of"):
        slopes.residuals(rows, "working")


def test_simulated_rows_have_the_models_covariance(slopes):
    subjects, days = 20_000, np.array([0, 0, 9])
    rows = pd.DataFrame({"Subject": np.repeat(np.arange(subjects), 3), "Days": [*days] * subjects})
    drawn = slopes.simulate(rows, seed=1).to_numpy().reshape(-1, 3)
    z, fitted = np.column_stack([np.ones(3), days]), slopes.fitted
    expected = z @ fitted.level_covariances[0] @ z.T + fitted.residual_variance * np.eye(3)
    errors = np.sqrt((expected**2 + np.outer(*[np.diag(expected)] * 2)) / subjects)
    assert (np.abs(np.cov(drawn.T) - expected) < 4 * errors).all()
    assert (
        np.abs(drawn.mean(axis=0) - z @ slopes.coef) < 4 * (np.diag(expected) / 2e4) ** 0.5
    ).all()


def test_draws_follow_the_seed_and_not_the_tables(slopes, sleep, in_small_tables):
    rows = pd.concat([sleep.drop(columns="Reaction")] * 20, ignore_index=True)
    first = slopes.simulate(rows, seed=3)
    assert first.is_unique and not (first == slopes.simulate(rows, seed=4)).any()
    in_small_tables()
    pd.testing.assert_series_equal(slopes.simulate(rows, seed=3), first)
    noise = slopes.simulate(rows, effects="fitted") - slopes.predict(rows).prediction
    assert noise.std() == approx(slopes.summary()["residual_sd"], rel=0.04)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negbinomial", "gamma", "gaussian"])
def test_a_refit_recovers_the_model_and_its_residuals_are_normal(family):
    rows = synthetic(family, groups=200, size=40)
    model = mlh.fit(rows, "y ~ x + (1 | g)", family)
    rows = rows.assign(y=model.simulate(rows, seed=5))
    again = mlh.fit(rows, "y ~ x + (1 | g)", family)
    assert (abs(again.coef - model.coef) < 4 * np.diag(model.vcov) ** 0.5).all()
    one, other = (each.summary() for each in (model, again))
    assert other["levels"][0]["sd"] == approx(one["levels"][0]["sd"], rel=0.25)
    assert other["shape"] == (one["shape"] and approx(one["shape"], rel=0.12))
    _, residuals = residual_sample(again.nodes, open_frame(rows))
    assert len(residuals) == approx(4000, abs=200)
    assert stats.kstest(residuals, "norm").pvalue > 0.001


@pytest.mark.parametrize(("size", "mean"), [(20, 3.0), (2, 3.0), (1, 1.0), (20, 0.05), (3, 200.0)])
def test_poisson_counts_raise_no_alarm(size, mean):
    rows = synthetic("poisson", groups=3000 // size, size=size, mean=mean, sd=1.0)
    summary = mlh.fit(rows, "y ~ x + (1 | g)", "poisson").summary()
    assert summary["warnings"] == []
    if size > 1:
        assert summary["dispersion"]["ratio"] == approx(1, abs=0.15)


def test_overdispersed_counts_are_sent_to_the_negative_binomial(data):
    path, formula = data / "grouseticks.csv", "TICKS ~ C(YEAR) + (1 | BROOD)"
    model = mlh.fit(path, formula, "poisson")
    assert 'family="negbinomial"' in model.summary()["warnings"][-1]
    assert model.dispersion(path) == approx(model.summary()["dispersion"])
    assert mlh.fit(path, formula, "negbinomial").dispersion(path)["ratio"] == approx(1, abs=0.2)
    by_row = mlh.fit(path, "TICKS ~ C(YEAR) + (1 | BROOD/INDEX)", "poisson")
    assert by_row.summary()["warnings"] == []


def test_a_large_fit_tests_a_sample_of_its_nodes(monkeypatch):
    monkeypatch.setattr("mlh_spark.model.dispersion.SAMPLE_ROWS", 3000)
    monkeypatch.setattr("mlh_spark.model.dispersion.SAMPLE_NODES", 100)
    rows = synthetic("negbinomial", groups=1200, size=10)
    model = mlh.fit(rows, "y ~ x + (1 | g)", "poisson")
    sample, whole = model.summary()["dispersion"], model.dispersion(rows)
    assert sample["df"] == approx(whole["df"] / 4, rel=0.2)
    assert sample["ratio"] == approx(whole["ratio"], rel=0.1)
    shuffled = rows.sample(frac=1, random_state=0).astype({"g": str})
    assert mlh.fit(shuffled, "y ~ x + (1 | g)", "poisson").summary()["dispersion"] == approx(sample)


def test_the_dispersion_of_binomial_counts(slopes, sleep, caplog):
    rng, g = np.random.default_rng(0), np.arange(2000) // 20
    rate = 1 / (1 + np.exp(1 - rng.normal(0, 0.5, 100)[g]))
    for concentration, expected in (1e9, 1.0), (18, 2.0):  # 1 + (n − 1) / (concentration + 1)
        y = rng.binomial(20, rng.beta(concentration * rate, concentration * (1 - rate)))
        rows = pd.DataFrame({"y": y, "n": 20, "g": g})
        model = mlh.fit(rows, "y ~ (1 | g)", trials="n")
        assert model.dispersion(rows)["ratio"] == approx(expected, rel=0.1)
        assert ("overdispersed" in caplog.text) == (expected > 1)
    with pytest.raises(InputError, match="1,999 usable rows"):
        model.dispersion(rows[1:])
    binary = synthetic("binomial", groups=10)
    with pytest.raises(InputError, match="one trial"):
        mlh.fit(binary, "y ~ (1 | g)").dispersion(binary)
    with pytest.raises(InputError, match="only counts"):
        slopes.dispersion(sleep)


@pytest.mark.parametrize("plan", ["driver", pytest.param("levels", marks=pytest.mark.slow)])
def test_spark_gives_the_local_numbers(spark, plan):
    rows = synthetic("negbinomial", groups=15, size=12).reset_index(names="row")
    frame = spark.createDataFrame(rows)
    here, there = (
        mlh.fit(rows, "y ~ x + (1 | g)", "poisson"),
        mlh.fit(frame, "y ~ x + (1 | g)", "poisson", plan=plan),
    )
    assert there.summary()["dispersion"] == approx(here.summary()["dispersion"], rel=1e-3)
    residuals = there.residuals(frame).toPandas().sort_values("row").residual
    assert residuals.tolist() == approx(here.residuals(rows).tolist(), abs=1e-3)
    drawn = here.simulate(frame, seed=2).toPandas().sort_values("row")
    assert list(drawn.columns) == [*rows.columns, "simulated"]
    assert drawn.simulated.tolist() == here.simulate(rows, seed=2).tolist()
    assert mlh.compare(here, there).df.isna().all()
