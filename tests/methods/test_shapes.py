"""The families with a shape, against SciPy's densities and exact integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import mlh_spark as mlh
from mlh_spark.core import propagation
from mlh_spark.core.families import FAMILIES
from mlh_spark.core.family import MAX_SHAPE
from mlh_spark.core.propagation import MomentMatched
from mlh_spark.errors import InputError
from mlh_spark.methods import ep
from tests.support import estimates, problem_of, ragged

SHAPED = pytest.mark.parametrize("family", ["negbinomial", "gamma"])
FORMULA = "y ~ x + kind + offset(log(n)) + (1 | a/b/c)"


def law(family, mean, shape):
    if family == "gamma":
        return stats.gamma(shape, scale=mean / shape)
    return stats.nbinom(shape, shape / (shape + mean))


def log_density(family, y, mean, shape):
    return getattr(law(family, mean, shape), "logpdf" if family == "gamma" else "logpmf")(y)


def rows_of(family, seed, shape=2.0, **tree):
    """Each cell has two rows."""
    rows = ragged(seed, **tree)
    rows = pd.concat([rows, rows], ignore_index=True)
    mean = rows["n"] * np.exp(rows["y"].groupby([rows["a"].fillna("")]).transform("mean"))
    return rows.assign(y=law(family, mean * np.exp(0.3 * rows["x"]), shape).rvs(random_state=seed))


def differences(value, x, step=1e-4):
    return [(value(x + move) - value(x - move)) / (2 * step) for move in step * np.eye(len(x))]


@SHAPED
@pytest.mark.parametrize("shape", [0.05, 3.0, 29.5, 400.0])
def test_the_distribution_is_scipys(family, shape):
    ours, mean = FAMILIES[family].with_shape(shape), np.array([0.2, 3.0, 70.0, 900.0])
    chance, one = np.array([0.97, 0.4, 0.6, 0.9]), np.ones(4)
    y = law(family, mean, shape).ppf(chance)
    np.testing.assert_allclose(ours.quantile(chance, mean, one), y, 1e-9)
    np.testing.assert_allclose(ours.cdf(y, mean, one), law(family, mean, shape).cdf(y), 1e-9)
    np.testing.assert_allclose(ours.variance(mean), law(family, mean, shape).var())
    density = log_density(family, y, mean, shape)
    np.testing.assert_allclose(-ours.log_loss(y, 1.0, mean), density, 1e-10, 1e-10)
    gap = 2 * (log_density(family, y, np.maximum(y, 1e-300), shape) - density)
    unit = shape if family == "gamma" else 1
    np.testing.assert_allclose(unit * ours.unit_deviance(y, mean), gap, 1e-7, 1e-9)


@SHAPED
@pytest.mark.parametrize("random", ["(1 | a/b/c)", "(x | a) + (1 | a:b)"])
@pytest.mark.parametrize("compiled", [True, False])
def test_the_gradient_includes_the_shape(family, random, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(propagation, "compiled", lambda name: None)
    problem = problem_of(rows_of(family, 2, top=4, coarse=0.2), f"y ~ x + {random}", family)
    likelihood = ep.EpLikelihood(problem, MomentMatched(problem.family))
    x = np.concatenate([problem.flat + 0.1, problem.layout.uniform(0.3) + 0.05, [0.4]])
    expected = differences(lambda x: likelihood(x, 1e-8).value, x)
    np.testing.assert_allclose(likelihood(x, 1e-8).gradient, expected, rtol=1e-3, atol=2e-3)


@SHAPED
@pytest.mark.parametrize("shape", [0.4, 12.0])
def test_one_level_is_the_exact_likelihood_with_its_observed_information(family, shape):
    rows = rows_of(family, 3, shape, sd=(1.0,), top=40)
    summary = mlh.fit(rows, "y ~ x + offset(log(n)) + (1 | a)", family).summary()
    grid, member = np.linspace(-6, 6, 241), rows["a"].to_numpy() == rows["a"].unique()[:, None]
    x, y, n = (rows[[name]].to_numpy() for name in "xyn")

    def exact(at):
        cells = log_density(family, y, n * np.exp(at[0] + at[1] * x + at[2] * grid), np.exp(at[3]))
        return (logsumexp(member @ cells - grid**2 / 2, axis=1) - logsumexp(-(grid**2) / 2)).sum()

    found = [*(row["estimate"] for row in summary["fixed"]), *summary["levels"][0]["sd"]]
    found = np.append(found, np.log(summary["shape"]))
    hessian = differences(lambda at: np.array(differences(exact, at)), found)
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))
    assert summary["log_likelihood"] == pytest.approx(exact(found), abs=2e-3)
    np.testing.assert_allclose(differences(exact, found) * errors, 0, atol=3e-3)
    np.testing.assert_allclose([row["std_error"] for row in summary["fixed"]], errors[:2], 3e-3)


@SHAPED
def test_weights_equal_repeated_rows(family):
    rows = rows_of(family, 4)
    rows["w"] = rows.index % 3
    weighted = mlh.fit(rows, FORMULA, family, weights="w")
    repeated = mlh.fit(rows.loc[rows.index.repeat(rows["w"])], FORMULA, family)
    np.testing.assert_allclose(estimates(weighted), estimates(repeated), 1e-7, 1e-9)
    assert weighted.fitted.shape == pytest.approx(repeated.fitted.shape)


def test_counts_without_overdispersion_give_the_poisson_fit():
    rows = ragged(5, "binomial")
    ours, poisson = (mlh.fit(rows, FORMULA, family) for family in ("negbinomial", "poisson"))
    assert ours.summary()["shape"] == MAX_SHAPE
    assert any("no overdispersion" in note for note in ours.summary()["warnings"])
    np.testing.assert_allclose(estimates(ours), estimates(poisson), 1e-4, 1e-4)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_a_gamma_fit_does_not_depend_on_the_responses_units(unit):
    rows = rows_of("gamma", 6)
    plain, scaled = (mlh.fit(rows.assign(y=rows["y"] * k), FORMULA, "gamma") for k in (1, unit))
    assert scaled.fitted.shape == pytest.approx(plain.fitted.shape, 1e-4)
    expected = unit * plain.predict(rows)["prediction"]
    np.testing.assert_allclose(scaled.predict(rows)["prediction"], expected, 1e-4)


@pytest.mark.parametrize(
    ("family", "value", "options", "message"),
    [
        ("gamma", 0.0, {}, "zero or negative"),
        ("gamma", 1e-200, {}, "too small"),
        ("negbinomial", 0.5, {}, "not a whole number"),
        ("negbinomial", 1.0, {"method": "kf"}, "choose from ep"),
        ("gamma", 1.0, {"trials": "n"}, "for the binomial family"),
    ],
)
def test_refusals(family, value, options, message):
    rows = rows_of(family, 1).astype({"y": float})
    rows.loc[0, "y"] = value
    with pytest.raises(InputError, match=message):
        mlh.fit(rows, FORMULA, family, **options)


def test_a_response_that_the_model_determines_has_no_shape():
    rows = ragged(1)
    with pytest.raises(InputError, match="shape cannot be estimated"):
        mlh.fit(rows.assign(y=np.exp(rows["x"])), "y ~ x + (1 | a)", "gamma")


@SHAPED
def test_evaluation_after_saving(family, tmp_path):
    rows = rows_of(family, 7)
    mlh.fit(rows, FORMULA, family).save(tmp_path / "m")
    model = mlh.load(tmp_path / "m")
    found, shape = model.evaluate(rows, splits=2), model.summary()["shape"]
    loss = -log_density(family, rows["y"], model.predict(rows)["prediction"], shape).mean()
    constant = rows["n"] * rows["y"].sum() / rows["n"].sum()
    best = minimize_scalar(lambda s: -log_density(family, rows["y"], constant, np.exp(s)).mean())
    assert found["log_loss"] == pytest.approx(loss, 1e-9)
    assert found["baseline_log_loss"] == pytest.approx(best.fun, 1e-5)
    assert "Shape:" in str(model.summary())


@SHAPED
def test_the_bootstrap_draws_each_row_of_a_cell(family):
    """Rows that share a cell carry most of what is known about the shape."""
    rng, group = np.random.default_rng(0), np.repeat(np.arange(30), 40)
    mean = np.exp(1 + rng.normal(0, 0.6, 30)[group])
    rows = pd.DataFrame({"g": group, "y": law(family, mean, 1.5).rvs(random_state=rng)})
    plain, boot = (mlh.fit(rows, "y ~ (1 | g)", family, bootstrap=n) for n in (None, 40))
    summary, details = boot.summary(), boot.summary()["details"]
    assert summary["fixed"][0]["std_error"] == pytest.approx(plain.fitted.std_errors[0], 0.35)
    assert details["shape_lower"] < summary["shape"] < details["shape_upper"]
    up, down = (log_density(family, rows["y"], mean, summary["shape"] + e) for e in (1e-4, -1e-4))
    error = 2e-4 / np.linalg.norm(up - down)  # from the rows' scores at their true means
    assert details["shape_upper"] - details["shape_lower"] == pytest.approx(3.92 * error, 0.35)


@SHAPED
@pytest.mark.slow
@pytest.mark.parametrize("plan", ["subtrees", "levels"])
def test_plans_agree_with_the_local_engine(family, plan, spark):
    rows, formula = rows_of(family, 9, sd=(0.7, 0.5), coarse=0.1), "y ~ x + (1 | a/b)"
    local = mlh.fit(rows, formula, family, coarse="random")
    frame = spark.createDataFrame(rows).repartition(3)
    model = mlh.fit(frame, formula, family, coarse="random", plan=plan)
    np.testing.assert_allclose(estimates(model), estimates(local), 1e-3, 1e-4)
    assert model.fitted.shape == pytest.approx(local.fitted.shape, 1e-3)


@SHAPED
def test_a_shape_far_from_the_start_takes_few_steps(family):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(200), 5)
    mean = 1e7 * np.exp(rng.normal(0, 1, 40)[group // 5] + rng.normal(0, 0.5, 200)[group])
    y = law(family, mean, 1e4).rvs(random_state=rng)
    fitted = mlh.fit(
        pd.DataFrame({"a": group // 5, "b": group, "y": y}), "y ~ (1 | a/b)", family
    ).fitted
    assert fitted.shape == pytest.approx(1e4, 0.15)
    assert fitted.converged and len(fitted.diagnostics["steps"]) < 10


# glmmTMB 1.1.5 by Laplace's approximation, with Gamma("log") or nbinom2: each coefficient and its
# standard error, each sd, and the shape.
CROSSED = {
    "gamma": (
        "Penicillin.csv",
        "diameter ~ (1 | plate) + (1 | sample)",
        [3.13061, 0.033024, 0.037213, 0.078561, 1643.03],
    ),
    "negbinomial": (
        "grouseticks.csv",
        "TICKS ~ scale(HEIGHT) + (1 | YEAR) + (1 | LOCATION)",
        [0.63177, 0.54993, -0.86011, 0.14050, 0.92108, 0.90370, 2.02434],
    ),
}


@SHAPED
def test_crossed_trees_agree_with_glmmtmb(family, data):
    name, formula, expected = CROSSED[family]
    summary = mlh.fit(data / name, formula, family).summary()
    found = [row[key] for row in summary["fixed"] for key in ("estimate", "std_error")]
    found += [*(level["sd"][0] for level in summary["levels"]), summary["shape"]]
    np.testing.assert_allclose(found, expected, rtol=0.015)


@SHAPED
@pytest.mark.slow
def test_crossed_trees_on_plan_subtrees(family, data, spark):
    name, formula, _ = CROSSED[family]
    local, model = (mlh.fit(data / name, formula, family, plan=plan) for plan in (None, "subtrees"))
    np.testing.assert_allclose(estimates(model), estimates(local), 1e-3, 1e-4)
    assert model.fitted.shape == pytest.approx(local.fitted.shape, 1e-3)


def test_a_crossed_log_likelihood_is_the_exact_one(data):
    """Given the effects of the three years, the locations are independent."""
    rows = pd.read_csv(data / "grouseticks.csv")
    summary = mlh.fit(rows, CROSSED["negbinomial"][1], "negbinomial").summary()
    intercept, slope = (row["estimate"] for row in summary["fixed"])
    year_sd, location_sd = (level["sd"][0] for level in summary["levels"])
    height = ((rows["HEIGHT"] - rows["HEIGHT"].mean()) / rows["HEIGHT"].std()).to_numpy()
    z, member = np.linspace(-5, 5, 41), pd.get_dummies(rows["LOCATION"]).to_numpy(float)
    tables, prior = [], 0.0
    for axis, (year, centre) in enumerate({95: 0.0, 96: 1.0, 97: -1.1}.items()):
        effect, own = centre + np.linspace(-1, 1, 15), (rows["YEAR"] == year).to_numpy()
        mean = np.exp(
            intercept + slope * height[own] + (effect[:, None] + location_sd * z)[..., None]
        )
        table = log_density("negbinomial", rows["TICKS"][own], mean, summary["shape"]) @ member[own]
        others = [other for other in range(3) if other != axis]
        tables.append(np.expand_dims(table, others))
        prior = prior + np.expand_dims(
            stats.norm.logpdf(effect, 0, year_sd) + np.log(1 / 7), others
        )
    weights = (stats.norm.logpdf(z) + np.log(0.25))[:, None]
    exact = logsumexp(logsumexp(sum(tables) + weights, axis=3).sum(axis=-1) + prior)
    assert summary["log_likelihood"] == pytest.approx(exact, abs=0.1)
