"""A term that separates the response gets a weak prior, and no other term does."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from scipy.special import expit, logsumexp
from scipy.stats import binom

import mlh_spark as mlh
from mlh_spark.methods import separation
from tests.support import estimates, formula, ragged


def note(model):
    return next((w for w in model.summary()["warnings"] if w.startswith("separation")), None)


def with_rare(family="binomial", label="z", outcome=0):
    """Three rows of their own `kind`, all with one outcome."""
    rows = ragged(5, family, sd=(0.7,), top=40)
    rare = rows.iloc[[0, 30, 60]].assign(kind=label, n=1, y=outcome)
    return pd.concat([rows, rare], ignore_index=True)


def fit(rows, family="binomial", **options):
    return mlh.fit(rows, formula(family, "(1 | a)"), family, **options)


def test_the_estimate_is_the_mode_under_the_stated_prior():
    rows = with_rare()
    design = np.column_stack([np.ones(len(rows)), rows.x, rows.kind == "v", rows.kind == "z"])
    points, weights = np.polynomial.hermite_e.hermegauss(40)
    members = pd.get_dummies(rows.a).to_numpy(float).T

    def likelihood(x):
        rates = expit((design @ x[:4])[:, None] + x[4] * points)
        each = members @ binom.logpmf(rows[["y"]], rows[["n"]], rates)
        return logsumexp(each, b=weights / weights.sum(), axis=1).sum()

    best = minimize(lambda x: (x[3] / 2.5) ** 2 / 2 - likelihood(x), [0, 0, 0, 0, 1.0]).x
    for method, tolerance in ("ml", 2e-4), ("ep", 5e-3):
        summary = (model := fit(rows, method=method)).summary()
        found = [*model.fitted.coefficients, *summary["levels"][0]["sd"]]
        np.testing.assert_allclose(found, best, atol=tolerance)
        assert summary["log_likelihood"] == pytest.approx(likelihood(best), abs=10 * tolerance)
        assert note(model).startswith("separation: 'kind[z]' can") and "sd 2.5" in note(model)
        assert summary["converged"] and 1 < summary["fixed"][3]["std_error"] < 2.5


@pytest.mark.parametrize(
    ("family", "label", "outcome", "options"),
    [
        ("binomial", "z", 1, {}),
        ("binomial", "a", 0, {}),  # the reference category
        ("binomial", "a", 1, {"method": "kf"}),
        ("poisson", "z", 0, {}),
        ("poisson", "a", 0, {"method": "pql2"}),
        ("binomial", "z", 1, {"method": "mql2"}),
        ("binomial", "z", 0, {"method": "kf-c", "grid": "0.5,1"}),
        ("binomial", "z", 1, {"method": "gibbs", "chains": 1, "draws": 100}),
        ("binomial", "z", 0, {"bootstrap": 4}),
    ],
)
def test_three_rows_give_no_certainty(family, label, outcome, options):
    rows = with_rare(family, label, outcome)
    model, rare = fit(rows, family, **options), rows.kind == label
    assert "weak prior" in note(model) and "'x'" not in note(model)
    assert ("'kind' is 'a', its reference" in str(model.fitted.warnings)) == (label == "a")
    scored = model.predict(rows)
    assert abs(scored.prediction[rare] - outcome).between(0.005, 0.5).all()
    if "draws" not in options and "grid" not in options:
        others = fit(rows[~rare], family, **options).predict(rows[~rare])
        np.testing.assert_allclose(scored.prediction[~rare], others.prediction, rtol=0.05)


def test_the_prior_is_the_same_in_any_units_and_without_an_intercept():
    rows = ragged(3, "binomial", sd=(0.5,), top=30).assign(y=lambda r: r.n * (r.x > 0.25))
    text = "cbind(y, n - y) ~ x + (1 | a)"
    plain, moved = (mlh.fit(r, text) for r in (rows, rows.assign(x=2020 + rows.x / 50)))
    assert note(plain) == note(moved) and "'x'" in note(plain) and plain.fitted.converged
    assert plain.fitted.coefficients[1] == pytest.approx(moved.fitted.coefficients[1] / 50, 1e-3)

    rows = with_rare().assign(n=lambda r: np.where(r.kind == "z", 1, 1000 * r.n))
    model = mlh.fit(rows, "cbind(y, n - y) ~ 0 + kind + (1 | a)")
    assert model.fitted.coefficients[2] == pytest.approx(np.log(rows.y.sum() / rows.n.sum()), 0.01)


def separated(design, y):
    """By linear programming: some direction moves no row the wrong way, and one the right way."""
    signed = design * (2 * y - 1)[:, None]
    return -linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1)).fun > 1e-7


@given(st.integers(0, 10**6))
def test_separation_is_found_just_where_a_linear_programme_finds_it(seed):
    rng = np.random.default_rng(seed)
    x, kind = rng.normal(size=24).round(1), np.tile([0, 1, 2, 2], 6)
    y = np.append([0, 1], rng.random(22) < expit(rng.choice([1, 6]) * x[2:] + kind[2:]))
    rows = pd.DataFrame({"x": x, "kind": kind, "y": y, "a": np.arange(24) // 6})
    model = mlh.fit(rows, "y ~ x + C(kind) + (1 | a)", method="mql1")
    assert bool(note(model)) == separated(np.column_stack([x, np.eye(3)[kind]]), y)


def test_a_rare_event_or_a_far_outlier_is_no_separation():
    rows = with_rare()
    rows.loc[len(rows) - 1, ["y", "n"]] = 1, 10**7
    rows.loc[0, ["x", "y"]] = -1e5, 0
    assert note(fit(rows)) is None


@pytest.mark.parametrize(("x", "y"), [(-99_999_999, 0), (99_999_999, 1)])
def test_a_far_outlier_beside_a_separated_category_keeps_its_slope(x, y):
    rows = with_rare()
    model = fit(pd.concat([rows, rows[:1].assign(x=x, y=y, n=1)]))
    assert note(model) == note(fit(rows))
    np.testing.assert_allclose(model.fitted.coefficients, fit(rows).fitted.coefficients, atol=0.01)


def test_the_search_after_a_fit_finds_the_same_prior(monkeypatch):
    before = fit(with_rare(label="a"))
    monkeypatch.setattr(separation, "CHEAP", 0)
    after = fit(with_rare(label="a"))
    assert note(after) == note(before)
    np.testing.assert_allclose(estimates(after), estimates(before), atol=1e-4)


@pytest.mark.parametrize(
    "plan", ["driver", *(pytest.param(p, marks=pytest.mark.slow) for p in ("subtrees", "levels"))]
)
def test_spark_finds_the_same_prior(spark, plan):
    rows = with_rare()
    local, there = fit(rows), fit(spark.createDataFrame(rows), plan=plan)
    assert note(there) == note(local)
    np.testing.assert_allclose(estimates(there), estimates(local), atol=1e-3)
