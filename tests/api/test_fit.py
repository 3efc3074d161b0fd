"""Data that makes trouble for mixed models, and changes of form that must change nothing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlh_spark as mlh
from mlh_spark.engines import subtrees
from mlh_spark.methods import search
from tests.support import estimates, formula, ragged

FAMILIES = ["binomial", "poisson", "gaussian"]


def fit(rows, family, random="(1 | a/b/c)", **options):
    return mlh.fit(rows, formula(family, random), family, **options)


def notes(model):
    return " ".join(model.summary()["warnings"])


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(FAMILIES))
def test_row_order_labels_and_partitioning_change_nothing(seed, family):
    rows = ragged(seed, family, coarse=0.1)
    expected = estimates(fit(rows, family))
    shuffled = rows.sample(frac=1, random_state=seed)
    np.testing.assert_allclose(estimates(fit(shuffled, family)), expected, atol=1e-6)
    names = {f"n{k}": f"{9 - k}/:,é" for k in range(8)}
    np.testing.assert_allclose(estimates(fit(rows.replace(names), family)), expected, atol=1e-4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subtrees, "SHARD_CELLS", 30)
        np.testing.assert_allclose(estimates(fit(rows, family)), expected, atol=1e-4)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(FAMILIES))
def test_weights_are_repeated_rows_and_zero_weights_are_no_rows(seed, family):
    rows = ragged(seed, family)
    rows["w"] = np.random.default_rng(seed).integers(0, 4, len(rows)) * (rows.a != "n0")
    weighted = fit(rows, family, weights="w")
    repeated = fit(rows.loc[rows.index.repeat(rows.w)], family)
    np.testing.assert_allclose(estimates(weighted), estimates(repeated), atol=1e-6)
    assert weighted.fitted.nodes == repeated.fitted.nodes
    assert "n0" not in set(weighted.effects().a)


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from(["ep", "kf"]))
def test_counts_are_binary_rows(seed, method):
    counts = ragged(seed, "binomial")
    rows = counts.loc[counts.index.repeat(counts.n)]
    rows = rows.assign(y=rows.groupby(level=0).cumcount() < rows.y)
    binary = mlh.fit(rows, "y ~ x + kind + (1 | a/b/c)", method=method)
    by_column = mlh.fit(counts, "y ~ x + kind + (1 | a/b/c)", trials="n", method=method)
    expected = estimates(fit(counts, "binomial", method=method))
    np.testing.assert_allclose(estimates(by_column), expected, atol=1e-9)
    np.testing.assert_allclose(estimates(binary)[:-1], expected[:-1], atol=1e-6)


@pytest.mark.parametrize("random", ["(1 | a/b/c)", "(x | a) + (1 | a:b)"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1000, 1.7e9)])
def test_a_covariates_units_only_rescale_the_fit(family, random, scale, shift):
    rows = ragged(1, family, top=14, slope=0.5)
    moved = rows.assign(x=rows.x * scale + shift)
    plain, rescaled = fit(rows, family, random), fit(moved, family, random)
    assert rescaled.fitted.coefficients[1] * scale == pytest.approx(
        plain.fitted.coefficients[1], 1e-4
    )
    assert rescaled.fitted.std_errors[1] * scale == pytest.approx(plain.fitted.std_errors[1], 1e-3)
    columns = ["prediction", "lower", "upper"]
    expected = plain.predict(rows)[columns]
    np.testing.assert_allclose(rescaled.predict(moved)[columns], expected, rtol=1e-3, atol=1e-4)


def test_a_responses_units_only_rescale_the_fit():
    rows = ragged(2)
    plain, moved = fit(rows, "gaussian"), fit(rows.assign(y=1e3 * rows.y + 1e11), "gaussian")
    np.testing.assert_allclose(estimates(moved)[1:-1], 1e3 * estimates(plain)[1:-1], rtol=1e-5)


def test_redundant_columns_are_dropped_and_the_others_keep_their_numbers():
    rows = ragged(3, "binomial").assign(zero=0.0, one=3.0)
    text = "cbind(y, n - y) ~ zero + x + one + I(2 * x) + kind + (1 | a/b/c)"
    model = mlh.fit(rows, text)
    assert [row["term"] for row in model.summary()["fixed"]] == ["Intercept", "x", "kind[v]"]
    np.testing.assert_allclose(estimates(model), estimates(fit(rows, "binomial")), atol=1e-6)
    assert all(name in notes(model) for name in ("zero", "one", "2 * x"))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_zero_is_exact_noted_and_never_false(family):
    rows = ragged(4, family, sd=(0.7,), top=30)
    twins = pd.concat([rows.assign(b="left"), rows.assign(b="right")])
    model = fit(twins, family, "(1 | a/b)")
    assert model.summary()["levels"][1]["sd"] == [0]
    assert "level 'b' shows no variance" in notes(model) and model.fitted.converged

    varied = ragged(4, family, sd=(0.7, 0.9), top=30)
    from_zero = fit(varied, family, "(1 | a/b)", start=model)
    np.testing.assert_allclose(
        estimates(from_zero), estimates(fit(varied, family, "(1|a/b)")), atol=1e-4
    )


def test_a_singular_covariance_is_reached_and_reported():
    x = np.tile([-1.0, 0, 1, 2], 12)
    effect = np.repeat(np.linspace(-2, 2, 12), 4)
    noise = np.tile([0.3, -0.3, -0.3, 0.3], 12) * np.repeat([1, -1] * 6, 4)
    rows = pd.DataFrame({"x": x, "a": np.repeat(range(12), 4), "y": effect * (1 + x / 2) + noise})
    model = mlh.fit(rows, "y ~ x + (x | a)", "gaussian")
    level = model.summary()["levels"][0]
    assert model.fitted.converged and "singular" in notes(model)
    assert level["correlation"][0][1] == pytest.approx(1, abs=1e-9)
    assert level["sd"][1] / level["sd"][0] == pytest.approx(0.5, abs=1e-4)


def test_groups_that_separate_the_response_are_reported():
    rows = pd.DataFrame({"a": np.repeat(range(10), 6), "y": np.repeat([0, 1] * 5, 6)})
    model = mlh.fit(rows, "y ~ (1 | a)")
    assert "grows without bound" in notes(model)
    assert np.isfinite(model.predict(rows).prediction).all()


@pytest.mark.parametrize(
    ("change", "text", "cause"),
    [
        (lambda rows: rows.assign(a="only"), "y ~ x + (1 | a)", "single group"),
        (lambda rows: rows.assign(a=rows.index), "y ~ x + (1 | a)", "one row"),
        (lambda rows: rows, "y ~ a + (1 | a)", "fixed effects already"),
        (lambda rows: rows.assign(y=2 * rows.x), "y ~ x + (1 | a)", "fits the response exactly"),
        (lambda rows: rows.assign(y=rows.a.str[1:].astype(int)), "y ~ (1 | a)", "exactly"),
    ],
)
def test_nothing_to_estimate_is_refused(change, text, cause):
    with pytest.raises(mlh.InputError, match=cause):
        mlh.fit(change(ragged(6)), text, "gaussian")


@pytest.mark.parametrize(
    ("random", "cause"),
    [("(1 | a/b/same)", "repeats 'b'"), ("(1 | a/b/row)", "one row"), ("(1 | all/a/b)", "single")],
)
def test_a_level_that_cannot_be_estimated_is_held_at_zero(random, cause):
    rows = ragged(7, sd=(0.7, 0.5)).assign(same="s", row=lambda rows: rows.index, all="x")
    model, plain = fit(rows, "gaussian", random), fit(rows, "gaussian", "(1 | a/b)")
    assert cause in notes(model) and "cannot be estimated" in notes(model)
    assert model.fitted.log_likelihood == pytest.approx(plain.fitted.log_likelihood)


def test_seven_levels_and_one_node_with_most_of_the_data():
    rows = ragged(8, "binomial", sd=(0.4,) * 7, top=3)
    rows.loc[0, ["y", "n"]] = 3_000_000_000, 10_000_000_000
    model = fit(rows, "binomial", "(1 | a/b/c/d/e/f/g)")
    assert model.fitted.converged and len(model.fitted.nodes) == 7
    assert model.predict(rows[:1]).prediction.iloc[0] == pytest.approx(0.3, rel=1e-6)


def test_a_model_without_fixed_effects():
    model = mlh.fit(ragged(9, "poisson"), "y ~ 0 + offset(log(n)) + (1 | a/b/c)", "poisson")
    assert model.fitted.converged and model.summary()["fixed"] == []
    assert model.predict(ragged(9, "poisson").assign(a="new")).depth.max() == 0


def test_a_fit_that_did_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(search, "MAX_STEPS", 0)
    model = fit(ragged(10, "binomial", sd=(2, 2, 2)), "binomial")
    assert not model.summary()["converged"]
    assert "did not converge" in notes(model) and "NOT converged" in str(model.summary())


def lines():
    """Thirty groups, each with its own line. A third of them are seen at one x only."""
    group = np.repeat(np.arange(30), 6)
    x = np.where(group < 10, 3.0, np.tile(np.arange(6), 30))
    level, slope = np.random.default_rng(0).normal(size=(2, 30))[:, group]
    return pd.DataFrame({"a": group, "x": x, "line": level + slope * x / 5 - 1})


def test_slopes_keep_their_digits_as_the_noise_vanishes():
    rows, noise = lines(), np.random.default_rng(1).normal(size=180)
    measured = [
        mlh.fit(rows.assign(y=rows.line + sd * noise), "y ~ x + (x | a)", "gaussian", method="ml")
        for sd in (1e-3, 1e-4)
    ]
    counts = rows.assign(n=10**8, y=np.rint(10**8 / (1 + np.exp(-rows.line))))
    counted = mlh.fit(counts, "cbind(y, n - y) ~ x + (x | a)")
    first, *others = (model.fitted for model in (*measured, counted))
    for other in others:
        assert other.converged
        np.testing.assert_allclose(other.coefficients, first.coefficients, atol=1e-3)
        np.testing.assert_allclose(other.level_covariances, first.level_covariances, atol=1e-3)


def test_the_start_does_not_run_away_on_rich_groups_with_a_skewed_covariate():
    random, group = np.random.default_rng(3), np.repeat(np.arange(20), 8)
    x, n = random.lognormal(0, 1.5, 160), np.rint(10 ** random.uniform(0, 5, 160))
    eta = 2 * random.normal(size=20)[group] + 0.1 * x + 0.7 * random.normal(size=160) - 3
    rows = pd.DataFrame({"a": group, "x": x, "n": n})
    rows["y"] = random.binomial(n.astype(int), 1 / (1 + np.exp(-eta)))
    default, modes = (
        mlh.fit(rows, "cbind(y, n - y) ~ x + (x | a)", method=method) for method in (None, "kf")
    )
    assert default.summary()["converged"]
    np.testing.assert_allclose(estimates(default)[:-1], estimates(modes)[:-1], atol=0.02)


@pytest.mark.parametrize("method", ["ep", "kf"])
def test_a_distant_variance_does_not_let_the_coefficients_overshoot(method):
    """With no intercept the groups carry a rate of e^−9, and the search starts far from both."""
    random, group = np.random.default_rng(12), np.repeat(np.arange(6), 4)
    x = 1 * (random.random(24) < 0.3)
    eta = random.normal(-9, 2.5, 6)[group] + 0.8 * x
    rows = pd.DataFrame({"a": group // 2, "b": group, "x": x})
    rows["n"] = np.rint(10 ** random.uniform(4, 7, 24))
    rows["y"] = np.rint(rows.n / (1 + np.exp(-eta)))
    summary = mlh.fit(rows, "cbind(y, n - y) ~ 0 + x + (1 | a/b)", method=method).summary()
    assert summary["converged"]
    assert summary["fixed"][0]["estimate"] == pytest.approx(0.8, abs=0.01)
    assert summary["levels"][0]["sd"][0] == pytest.approx(9, abs=2)
