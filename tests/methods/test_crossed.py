"""Whole fits of several trees: against a dense joint Gaussian, lme4, and the one-tree filter."""

import logging

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.core.crossed import conjugate_gradients
from mlh_spark.methods import crossed
from tests.crossed_support import (
    crossed_rows,
    dense_posterior,
    effect_covariance,
    fixed_design,
    level_columns,
    random_design,
    same_node,
)
from tests.support import estimates

TREES = "(1 | a/b) + (1 | c) + (1 | d/e)"
SLOPES = "(x | a/b) + (x | c) + (1 | d/e)"
Z = 1.959963984540054


def sds(model):
    return np.array([sd for level in model.summary()["levels"] for sd in level["sd"]])


@pytest.mark.parametrize(("solver", "share"), [("exact", 1e-6), ("iterative", 0.12)])
@pytest.mark.parametrize("terms", [TREES, SLOPES])
def test_predictions_have_the_joint_posterior(terms, solver, share):
    rows = crossed_rows(1, rows=300, missing=0.1, slope=0.4)
    model = mlh.fit(rows, f"y ~ x + {terms}", "gaussian", solver=solver)
    new = crossed_rows(2, rows=60, missing=0.2)
    for place, name in enumerate("abcde"):  # new in one tree, and known in the others
        new.loc[(new.index % 8 == place) & new[name].notna(), name] = "new"
    fitted = model.fitted
    covariance = (
        effect_covariance(new, other, fitted.encoding, fitted.level_covariances)
        for other in (rows, new)
    )
    mean, _, variance = dense_posterior(
        fitted, rows, next(covariance), np.diag(next(covariance)), fixed_design(new)
    )
    scores = model.predict(new)
    np.testing.assert_allclose(scores.prediction, mean, atol=share / 20)
    np.testing.assert_allclose((scores.upper - scores.lower) / (2 * Z), variance**0.5, rtol=share)
    known = [same_node(new, rows, keys).any(axis=1) for keys in level_columns(fitted.encoding)]
    assert scores.depth.tolist() == np.sum(known, axis=0).tolist()


@pytest.mark.parametrize(("solver", "share"), [("exact", 1e-6), ("iterative", 0.1)])
def test_effects_are_each_nodes_posterior(solver, share):
    rows = crossed_rows(3, rows=300, slope=0.4)
    model = mlh.fit(rows, f"y ~ x + {SLOPES}", "gaussian", solver=solver)
    fitted, effects = model.fitted, model.effects()
    assert effects.groupby("level").tree.first().tolist() == [0, 0, 1, 2, 2]
    z = random_design(rows, fitted.encoding)
    levels = fitted.encoding.levels, level_columns(fitted.encoding), fitted.level_covariances
    for level, keys, gamma in zip(*levels, strict=True):
        own = effects[effects.level == level.name]
        term = own.term.map(fitted.encoding.random_names.index).to_numpy()
        member = same_node(own, rows, keys)
        mean, variance, _ = dense_posterior(
            fitted, rows, member * (gamma[term] @ z.T), gamma[term, term], np.zeros((len(own), 2))
        )
        np.testing.assert_allclose(own.effect, mean, atol=share / 20)
        np.testing.assert_allclose(own.effect_sd, variance**0.5, rtol=share, atol=1e-7)
        assert own.rows.tolist() == member.sum(axis=1).tolist()


@pytest.mark.parametrize(("solver", "tolerance"), [("exact", 1e-4), ("iterative", 5e-3)])
def test_penicillin_is_lme4s(data, solver, tolerance):
    # lmer(diameter ~ (1 | plate) + (1 | sample), Penicillin)
    formula = "diameter ~ (1 | plate) + (1 | sample)"
    model = mlh.fit(data / "Penicillin.csv", formula, "gaussian", solver=solver)
    summary = model.summary()
    assert summary["solver"] == solver and [level["tree"] for level in summary["levels"]] == [0, 1]
    np.testing.assert_allclose(sds(model), [0.84670, 1.93156], rtol=tolerance)
    assert summary["residual_sd"] == pytest.approx(0.54992, rel=tolerance)
    assert summary["fixed"][0]["std_error"] == pytest.approx(0.80856, rel=tolerance)
    error = model.fitted.diagnostics.get("log_likelihood_error", 0)
    assert abs(summary["log_likelihood"] + 330.8606 / 2) < min(1e-3 + 1.5 * error, 2)
    assert ("approximate" in str(summary)) == (solver == "iterative")


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_iterative_solver_agrees_with_the_exact_one(family):
    rows = crossed_rows(5, family, rows=3000, scale=6, missing=0.05)
    response = {"binomial": "cbind(y, n - y) ~", "poisson": "y ~ offset(log(n)) +"}
    formula = f"{response.get(family, 'y ~')} x + {TREES}"
    exact, iterative = (mlh.fit(rows, formula, family, solver=s) for s in ("exact", "iterative"))
    assert exact.fitted.converged and iterative.fitted.converged
    np.testing.assert_allclose(sds(iterative), sds(exact), rtol=0.015)
    np.testing.assert_allclose(iterative.coef, exact.coef, atol=0.005)
    np.testing.assert_allclose(iterative.fitted.std_errors, exact.fitted.std_errors, rtol=0.02)


def test_the_correction_for_skewness_restores_the_exact_likelihoods_sd(monkeypatch):
    """A second tree with no variance gives each row a site, and `ml` knows the answer."""
    rng = np.random.default_rng(0)
    user = np.repeat(np.arange(3000), 8)
    rate = 1 / (1 + np.exp(3 - rng.normal(0, 0.7, 3000)[user]))
    clicks = (rng.random(len(user)) < rate).astype(int)
    rows = pd.DataFrame({"y": clicks, "user": user})
    rows["slot"] = rows.sort_values(["user", "y"]).groupby("user").cumcount().add(rows.user) % 8
    exact = sds(mlh.fit(rows, "y ~ (1 | user)", method="ml"))[0]
    corrected = sds(mlh.fit(rows, "y ~ (1 | user) + (1 | slot)"))[0]
    monkeypatch.setattr("mlh_spark.core.crossed.skewness._single_axis", lambda *_: None)
    plain = sds(mlh.fit(rows, "y ~ (1 | user) + (1 | slot)"))[0]
    assert corrected == pytest.approx(exact, rel=0.006) and plain < 0.985 * exact


@pytest.mark.parametrize("solver", ["exact", "iterative"])
def test_a_tree_with_no_variance_gives_the_fit_without_it(solver, data):
    rows = pd.read_csv(data / "Pastes.csv")
    rows = pd.concat([rows.assign(copy=number) for number in range(3)])
    one = mlh.fit(rows, "strength ~ (1 | batch/cask)", "gaussian")
    two = mlh.fit(rows, "strength ~ (1 | batch/cask) + (1 | copy)", "gaussian", solver=solver)
    assert sds(two)[2] == 0
    np.testing.assert_allclose(np.delete(estimates(two), 4), estimates(one), rtol=1e-3)
    scores = ["prediction", "lower", "upper"]
    np.testing.assert_allclose(two.predict(rows)[scores], one.predict(rows)[scores], rtol=1e-4)


@pytest.mark.parametrize("solver", ["exact", "iterative"])
def test_no_variance_at_all_is_a_regression(solver):
    rows = pd.DataFrame(
        {"a": [0, 0, 1, 1] * 3, "b": [0, 1, 0, 1] * 3, "y": np.repeat([1, 2, 6], 4)}
    )
    model = mlh.fit(rows, "y ~ (1 | a) + (1 | b)", "gaussian", solver=solver)
    assert not sds(model).any()
    np.testing.assert_allclose(model.predict(rows).upper, 3 + Z * rows.y.sem())


@pytest.mark.parametrize("solver", ["exact", "iterative"])
def test_weights_are_repeated_rows_in_any_order(solver):
    rows = crossed_rows(7, "poisson", rows=300)
    repeated = rows.loc[rows.index.repeat(rows.n)].sample(frac=1, random_state=0)
    fits = (
        mlh.fit(table, f"y ~ x + {TREES}", "poisson", weights=weights, solver=solver)
        for table, weights in ((rows, "n"), (repeated, None))
    )
    np.testing.assert_allclose(*map(estimates, fits), rtol=1e-7, atol=1e-9)


def test_a_saved_model_predicts_the_same(tmp_path):
    rows = crossed_rows(1, missing=0.1)
    model = mlh.fit(rows, f"y ~ x + {SLOPES}", "gaussian")
    model.save(tmp_path / "model")
    loaded = mlh.load(tmp_path / "model")
    assert loaded.summary() == model.summary()
    pd.testing.assert_frame_equal(loaded.predict(rows), model.predict(rows))


def test_auto_chooses_by_cost_and_says_why(caplog, monkeypatch):
    rows = crossed_rows(1)
    with caplog.at_level(logging.INFO, "mlh_spark"):
        assert mlh.fit(rows, f"y ~ {TREES}", "gaussian").summary()["solver"] == "exact"
        monkeypatch.setattr(crossed, "MAX_DENSE", 10)
        assert mlh.fit(rows, f"y ~ {TREES}", "gaussian").summary()["solver"] == "iterative"
    assert "16 effects, few enough" in caplog.text and "16 effects, too many" in caplog.text
    with pytest.raises(mlh.InputError, match='at most 10; use solver="iterative"'):
        mlh.fit(rows, f"y ~ {TREES}", "gaussian", solver="exact")


def test_a_solver_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 0)
    summary = mlh.fit(crossed_rows(1), f"y ~ {TREES}", "gaussian", solver="iterative").summary()
    assert not summary["converged"]
    assert any("conjugate gradients" in warning for warning in summary["warnings"])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "kf"}, "'a', 'c', 'd' are crossed; these methods take several: reml, ml"),
        ({"bootstrap": 10}, "is for one hierarchy"),
        ({"coarse": "random"}, "is for one hierarchy"),
        ({"solver": "quick"}, "one of auto, exact, iterative"),
    ],
)
def test_what_takes_one_tree_is_refused(keywords, message):
    with pytest.raises(mlh.InputError, match=message):
        mlh.fit(crossed_rows(1), f"y ~ {TREES}", "gaussian", **keywords)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("terms", ["(1 | b) + (1 | c)", "(x | b) + (1 | c) + (1 | d/e)"])
def test_the_iterative_solver_finds_the_trees_shifts_on_rich_groups(family, terms):
    """Only the priors say how a constant is shared out among the trees and the intercept."""
    rows, rng = crossed_rows(2, rows=800, scale=3), np.random.default_rng(0)
    effects = [rng.normal(0, 0.5, 99)[rows[key].factorize()[0]] for key in "bbcde"]
    eta = 0.3 * rows.x + effects[0] + effects[2]
    eta += ("d/e" in terms) * (effects[1] * rows.x + effects[3] + effects[4])
    rows["y"] = rng.poisson(1e4 * np.exp(eta)) if family == "poisson" else rng.normal(eta, 1e-3)
    fits = [mlh.fit(rows, f"y ~ x + {terms}", family, solver=s) for s in ("exact", "iterative")]
    exact, iterative = (model.fitted for model in fits)
    assert exact.converged and iterative.converged
    assert (np.abs(iterative.coefficients - exact.coefficients) < 0.02 * exact.std_errors).all()
    np.testing.assert_allclose(iterative.std_errors, exact.std_errors, rtol=0.02)
    # An sd's relative standard error is at least 1 / √(2 · nodes). A fifth of that is promised.
    levels = fits[0].summary()["levels"]
    nodes = np.array([level["nodes"] for level in levels for _ in level["sd"]])
    assert (np.abs(np.divide(sds(fits[1]), sds(fits[0])) - 1) < 0.2 / np.sqrt(2 * nodes)).all()
    error = iterative.diagnostics["log_likelihood_error"]
    assert abs(iterative.log_likelihood - exact.log_likelihood) < 3 * error + 0.05


@pytest.mark.parametrize("noise", [1, 0.01])
@pytest.mark.parametrize("confounded", [0.98, 1])
def test_the_stated_error_of_the_likelihood_covers_confounded_trees(noise, confounded):
    """Rows meet within ten blocks of `a` and `b`, which belief propagation cannot see."""
    rng = np.random.default_rng(1)
    a, b = rng.integers(0, 300, 5000), rng.integers(0, 60, 5000)
    b = np.where(rng.random(5000) < confounded, a // 30 * 6 + b % 6, b)
    y = rng.normal(rng.normal(0, 0.7, 300)[a] + rng.normal(0, 0.5, 60)[b], noise)
    rows, formula = pd.DataFrame({"a": a, "b": b, "y": y}), "y ~ (1 | a) + (1 | b)"
    exact, rough = (mlh.fit(rows, formula, "gaussian", solver=s) for s in ("exact", "iterative"))
    np.testing.assert_allclose(sds(rough), sds(exact), rtol=0.01)
    gap = abs(rough.fitted.log_likelihood - exact.fitted.log_likelihood)
    assert 0.3 < gap / rough.summary()["log_likelihood_error"] < 3


def test_a_slope_on_a_grouping_that_repeats_a_level(data):
    # lmer(y ~ day + (1 | region/g) + (0 + day | g), regions)
    formula = "y ~ day + (1 | region/g) + (0 + day | g)"
    model = mlh.fit(data / "faults" / "regions.csv", formula, "gaussian")
    np.testing.assert_allclose(sds(model), [0.2463, 0.3158, 0.0259], atol=1e-4)
    assert model.summary()["log_likelihood"] == pytest.approx(-433.759, abs=1e-3)
