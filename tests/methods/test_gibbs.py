"""Method `gibbs`, against posteriors computed on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.special import expit, logsumexp

import mlh_spark as mlh
from mlh_spark.core import mixing
from mlh_spark.errors import InputError
from mlh_spark.methods import gibbs
from tests.support import estimates, formula, ragged

PRIOR = {"prior_sd": 1.5, "prior_shape": 5.0, "prior_rate": 4.0}


def log_prior(beta, *sds):
    """As a density in β and each log sd."""
    precision = stats.gamma(PRIOR["prior_shape"], scale=1 / PRIOR["prior_rate"])
    of_sds = sum(precision.logpdf(sd**-2) - 2 * np.log(sd) for sd in sds)
    return stats.norm.logpdf(beta, 0, PRIOR["prior_sd"]) + of_sds


def assert_matches(summary, log_posterior, beta, *sds):
    weight = np.exp(log_posterior - logsumexp(log_posterior))
    drawn = [[summary["fixed"][0][key] for key in ("estimate", "std_error", "mc_error")]]
    for level in summary["levels"]:
        drawn.append([level[key][0] for key in ("sd", "sd_std_error", "sd_mc_error")])
    for values, (mean, spread, error) in zip((beta, *sds), drawn, strict=True):
        expected = (weight * values).sum()
        assert abs(mean - expected) < 4 * error < 0.2 * spread
        assert spread == pytest.approx((weight * (values - expected) ** 2).sum() ** 0.5, rel=0.15)
    return weight


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_counts_against_a_grid(family):
    """Skewed likelihoods, a covariate in large units, fractional weights and a row on the root."""
    rows = pd.DataFrame(
        {
            "g": [*"aabcdef", None],
            "x": [3.0, 1, 2, -2, 4, 1, -3, 2],
            "n": [1, 2, 30, 1, 3, 9, 2, 2],
            "y": [0, 1, 0, 1, 3, 0, 0, 1],
            "w": [1, 0.5, 1, 2.5, 1, 1, 1, 1],
        }
    )
    beta, sd = np.meshgrid(np.linspace(-3, 3, 91), np.geomspace(0.2, 20, 50))
    points = np.linspace(-6, 6, 161)
    total = log_prior(beta, sd)
    for name, group in rows.groupby("g", dropna=False):
        effect, value = sd[..., None] * points * pd.notna(name), stats.norm.logpdf(points)
        for row in group.itertuples():
            eta = beta[..., None] * row.x + effect
            cumulant = np.logaddexp(0, eta) if family == "binomial" else np.exp(eta)
            value = value + row.w * (row.y * eta - row.n * cumulant)
        total += logsumexp(value, axis=-1)
    text = "cbind(y, n - y) ~ 0 + x" if family == "binomial" else "y ~ 0 + x + offset(log(n))"
    model = mlh.fit(
        rows,
        text + " + (1 | g)",
        family,
        weights="w",
        method="gibbs",
        chains=1,
        draws=4000,
        **PRIOR,
    )
    assert_matches(model.summary(), total, beta, sd)


def test_three_gaussian_variances_against_a_grid():
    rows = ragged(1, sd=(1, 1), top=4, coarse=0.15)
    axis = np.geomspace(0.25, 8, 24)
    beta, top, low, noise = np.meshgrid(np.linspace(-5, 5, 41), axis, axis, axis, indexing="ij")
    same_a = np.equal.outer(*[rows.a.to_numpy()] * 2) & rows.a.notna().to_numpy()
    same_b = same_a & np.equal.outer(*[rows.b.to_numpy()] * 2) & rows.b.notna().to_numpy()
    shared = top[0, ..., 0, None, None] ** 2 * same_a + low[0, ..., 0, None, None] ** 2 * same_b
    values, axes = np.linalg.eigh(shared)
    errors = np.einsum("tlij,bi->btlj", axes, rows.y.to_numpy() - beta[:, 0, 0, :1])
    variances = values[:, :, None] + axis[:, None] ** 2
    squares = np.einsum("btlj,tlvj->btlv", errors**2, 1 / variances)
    total = log_prior(beta, top, low, noise) - (squares + np.log(variances).sum(axis=-1)) / 2
    settings = {"method": "gibbs", "chains": 1, "draws": 3000, **PRIOR}
    summary = mlh.fit(rows, "y ~ 1 + (1 | a/b)", "gaussian", **settings).summary()
    weight = assert_matches(summary, total, beta, top, low)
    assert summary["residual_sd"] == pytest.approx((weight * noise).sum(), rel=0.02)


def test_millions_of_trials_mix_and_agree_with_the_likelihood():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.repeat(np.arange(40), 2), "x": [0, 1] * 40, "n": 10**7})
    rows["y"] = rng.binomial(rows.n, expit(rng.normal(-6, 1, 40)[rows.g] + 0.3 * rows.x))
    text = "cbind(y, n - y) ~ x + (1 | g)"
    drawn = mlh.fit(rows, text, method="gibbs", chains=1, draws=800).summary()
    for row, best in zip(drawn["fixed"], mlh.fit(rows, text).summary()["fixed"], strict=True):
        assert row["ess"] > 400 and abs(row["estimate"] - best["estimate"]) < 4 * row["mc_error"]
        assert row["std_error"] == pytest.approx(best["std_error"], rel=0.12)


def test_short_chains_and_priors_that_matter_are_warned_of():
    rows = ragged(0).assign(y=lambda rows: 1000 + rows.y / 100)
    model = mlh.fit(rows, formula("gaussian"), "gaussian", method="gibbs", chains=1, draws=20)
    notes = " ".join(model.summary()["warnings"])
    assert all(flag in notes for flag in ("draws=", "prior_sd=", "prior_rate="))
    assert np.shape(model.fitted.diagnostics["traces"]) == (1, 20, 6)


def test_data_past_the_budget_is_refused(monkeypatch):
    monkeypatch.setattr(gibbs, "MOST_CELLS", 10)
    with pytest.raises(InputError, match=r"at most 10 cells.* scale are ep, "):
        mlh.fit(ragged(0, "binomial"), formula("binomial"), method="gibbs")


@pytest.mark.parametrize("setting", [{"chains": 0}, {"draws": 2.5}, {"prior_sd": float("nan")}])
def test_impossible_settings_are_refused(setting):
    with pytest.raises(InputError, match=f"not {next(iter(setting.values()))}"):
        mlh.fit(ragged(0), formula("gaussian"), "gaussian", method="gibbs", **setting)


def test_diagnostics_of_autoregressive_chains():
    noise = np.random.default_rng(0).normal(size=(4, 20_000))
    draws = signal.lfilter([1], [1, -0.8], noise)
    size = draws.size * (1 - 0.8) / (1 + 0.8)
    assert mixing.bulk_size(np.exp(draws)) == pytest.approx(size, rel=0.1)
    assert mixing.mean_error(draws) == pytest.approx((size * (1 - 0.8**2)) ** -0.5, rel=0.06)
    assert mixing.r_hat(draws) < 1.005
    assert mixing.r_hat(draws + np.array([[2], [0], [0], [0]])) > 1.1
    assert mixing.r_hat(draws * np.array([[4], [1], [1], [1]])) > 1.1


def test_one_seed_gives_one_result_on_both_engines(spark):
    rows, text = ragged(1, "poisson", sd=(0.7, 0.5)), formula("poisson", "(1 | a/b)")
    settings = {"method": "gibbs", "chains": 2, "draws": 50}
    local = estimates(mlh.fit(rows, text, "poisson", seed=3, **settings))
    frame = spark.createDataFrame(rows.iloc[::-1])
    assert estimates(mlh.fit(frame, text, "poisson", seed=3, **settings)) == pytest.approx(local)
    assert estimates(mlh.fit(rows, text, "poisson", seed=4, **settings)) != pytest.approx(local)
