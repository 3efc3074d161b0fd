"""coef, vcov, AIC, degrees of freedom and intervals, against lme4 1.1 and lmerTest 3.1."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import mlh_spark as mlh
from mlh_spark import InputError

SLOPES = "Reaction ~ Days + (Days | Subject)"
HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"


@pytest.fixture(scope="module")
def sleep(data):
    return pd.read_csv(data / "sleepstudy.csv")


@pytest.fixture(scope="module")
def slopes(sleep):
    return mlh.fit(sleep, SLOPES, "gaussian")


def column(model, key):
    return [row[key] for row in model.summary()["fixed"]]


def test_coefficients_and_criteria(slopes):
    # m <- lmer(Reaction ~ Days + (Days | Subject), sleepstudy); fixef(m); vcov(m); AIC(m); BIC(m)
    assert slopes.coef.to_dict() == approx({"Intercept": 251.405105, "Days": 10.467286})
    expected = [[46.57512, -1.451088], [-1.451088, 2.389466]]
    assert slopes.vcov.loc[["Intercept", "Days"]].to_numpy() == approx(np.array(expected), rel=1e-3)
    assert (slopes.aic, slopes.bic) == approx((1755.6283, 1774.7860), abs=1e-3)
    assert (slopes.summary()["aic"], slopes.summary()["bic"]) == (slopes.aic, slopes.bic)


def test_a_method_without_a_likelihood_has_no_criteria(data):
    model = mlh.fit(data / "cbpp.csv", HERDS, method="kf")
    assert (model.aic, model.bic, model.summary()["aic"]) == (None, None, None)
    with pytest.raises(InputError, match="does not maximise a likelihood"):
        model.confint(data / "cbpp.csv")


def test_bic_counts_repeats_but_not_trials(sleep, data):
    doubled = mlh.fit(pd.concat([sleep, sleep]), SLOPES, "gaussian")
    assert mlh.fit(sleep.assign(w=2), SLOPES, "gaussian", weights="w").bic == approx(doubled.bic)
    for options in ({"trials": "size"}, {"weights": "size"}):
        response = "incidence" if "trials" in options else "I(incidence / size)"
        model = mlh.fit(data / "cbpp.csv", f"{response} ~ C(period) + (1 | herd)", **options)
        assert model.bic - model.aic == approx(5 * (np.log(56) - 2))


def test_satterthwaite(slopes, sleep, data):
    # coef(summary(lmerTest::lmer(Reaction ~ Days + (Days | Subject), sleepstudy)))
    assert column(slopes, "df") == approx([17, 17], abs=2e-3)
    assert column(slopes, "p_value") == approx([1.17156e-17, 3.26382e-06], rel=5e-3, abs=0)
    # The same with REML = FALSE.
    assert column(mlh.fit(sleep, SLOPES, "gaussian", method="ml"), "df") == approx([18, 18], 1e-3)
    # lmer(Yield ~ (1 | Batch), Dyestuff2), whose variance is 0
    flat = mlh.fit(data / "Dyestuff2.csv", "Yield ~ (1 | Batch)", "gaussian")
    assert column(flat, "df") == approx([29])


def test_unbalanced_rows_with_precisions(sleep):
    # u <- sleepstudy[-seq(1, 180, 7), ]; u <- u[!(u$Subject < 333 & u$Days > 5), ]  (numeric ids)
    # m <- lmer(Reaction ~ Days + (Days | Subject), u, weights = 1 + Days %% 3)
    rows = sleep[(sleep.index % 7 > 0) & ~((sleep.Subject < 333) & (sleep.Days > 5))]
    rows = rows.assign(w=1 + rows.Days % 3)
    model = mlh.fit(rows, SLOPES, "gaussian", precision="w")
    assert column(model, "df") == approx([16.166918, 14.396624], rel=1e-3)
    assert (model.aic, model.bic) == approx((1264.9308, 1282.3179), abs=1e-3)
    pearson = model.residuals(rows, "pearson")[:3].tolist()  # residuals(m, "pearson")
    assert pearson == approx([19.01619, -54.88397, 1.72228], abs=5e-3)


def test_wald_intervals(slopes):
    # confint(m, method = "Wald", level = 0.9)
    found = slopes.confint(level=0.9)
    expected = np.array([[240.17964, 262.63057], [7.924688, 13.009884]])
    assert found.to_numpy()[:2] == approx(expected, rel=1e-4)
    assert found[2:].isna().all(axis=None) and len(found) == 6
    with pytest.raises(InputError, match="probability"):
        slopes.confint(level=95)


def assert_intervals(found, expected, tolerance=2e-3):
    assert list(found.columns) == ["lower", "upper"] and list(found.index) == list(expected)
    assert found.to_numpy() == approx(np.array(list(expected.values())), abs=tolerance)


def test_profile_of_vector_effects(slopes, sleep):
    expected = {  # confint(m)
        "Intercept": (237.6807, 265.1295),
        "Days": (7.3587, 13.5759),
        "sd(Subject: Intercept)": (14.3815, 37.7160),
        "sd(Subject: Days)": (3.8012, 8.7534),
        "cor(Subject: Intercept, Days)": (-0.4815, 0.6850),
        "sd(Residual)": (22.8983, 28.8580),
    }
    assert_intervals(slopes.confint(sleep), expected)


def test_profiles_that_reach_zero(data):
    expected = {  # confint(lmer(strength ~ (1 | batch/cask), Pastes))
        "Intercept": (58.66365, 61.44302),
        "sd(batch: Intercept)": (0, 2.94659),
        "sd(cask: Intercept)": (2.15793, 4.05359),
        "sd(Residual)": (0.65202, 1.08545),
    }
    model = mlh.fit(data / "Pastes.csv", "strength ~ (1 | batch/cask)", "gaussian")
    assert_intervals(model.confint(data / "Pastes.csv"), expected)
    expected = {  # confint(lmer(Yield ~ (1 | Batch), Dyestuff2))
        "Intercept": (4.31210, 7.01909),
        "sd(Batch: Intercept)": (0, 2.08404),
        "sd(Residual)": (2.89283, 4.81583),
    }
    model = mlh.fit(data / "Dyestuff2.csv", "Yield ~ (1 | Batch)", "gaussian")
    assert_intervals(model.confint(data / "Dyestuff2.csv"), expected)


@pytest.mark.parametrize(("method", "tolerance"), [("ml", 2e-3), ("ep", 5e-3)])
def test_profile_of_counts(data, method, tolerance):
    expected = {  # confint(glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp,
        "Intercept": (-1.90468, -0.94621),  # binomial, nAGQ = 25))
        "period[2]": (-1.61608, -0.40661),
        "period[3]": (-1.80041, -0.51045),
        "period[4]": (-2.50019, -0.79959),
        "sd(herd: Intercept)": (0.34880, 1.11130),
    }
    model = mlh.fit(data / "cbpp.csv", HERDS, method=method)
    assert_intervals(model.confint(data / "cbpp.csv"), expected, tolerance)
    assert column(model, "p_value")[1] == approx(1.2302e-3, rel=0.05)


def test_a_profile_needs_the_training_rows(slopes, sleep):
    with pytest.raises(InputError, match="179 usable rows, not 180"):
        slopes.confint(sleep[1:])
    with pytest.raises(InputError, match="have a log-likelihood of"):
        slopes.confint(sleep.assign(Reaction=sleep.Reaction.to_numpy()[::-1]))


def test_notebooks_get_tables_with_escaped_labels(sleep):
    rows = sleep.assign(kind=np.where(sleep.Days > 4, "<script>", "&")).rename(
        columns={"Subject": "<b>"}
    )
    model = mlh.fit(rows, "Reaction ~ kind + (1 | `<b>`)", "gaussian")
    html = model._repr_html_()
    assert html == model.summary()._repr_html_() and html.count("<table>") == 3
    assert "kind[&lt;script&gt;]" in html and "<script>" not in html and "<b>`" not in html


def test_the_summary_fits_a_narrow_terminal(slopes, monkeypatch):
    wide = str(slopes.summary())
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "44")
    narrow = str(slopes.summary())
    assert max(map(len, narrow.splitlines())) <= 44 < max(map(len, wide.splitlines()))
    assert set(narrow.split()) == set(wide.split())


def test_profile_of_a_shape(data):
    # m <- glmmTMB(TICKS ~ factor(YEAR) + (1 | BROOD), grouseticks, nbinom2), by Laplace's method
    # exp(confint(m, method = "profile", parm = 4:5))
    path = data / "grouseticks.csv"
    model = mlh.fit(path, "TICKS ~ C(YEAR) + (1 | BROOD)", "negbinomial")
    found = model.confint(path)
    # Laplace's estimate, sigma(m), is a little off, so the ends are taken relative to it.
    expected = np.array([2.371987, 4.693970]) / 3.309188
    assert found.loc["shape"].to_numpy() / model.summary()["shape"] == approx(expected, rel=0.003)
    assert found.loc["sd(BROOD: Intercept)"].tolist() == approx([1.031084, 1.475486], rel=0.02)
