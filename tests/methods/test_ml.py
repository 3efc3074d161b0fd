"""Method `ml` for counts, against integration that shares nothing with it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import betaln, expit, gammaln, logsumexp

import mlh_spark as mlh
from mlh_spark.errors import InputError
from mlh_spark.methods.ml import IntegratedLikelihood
from tests.support import estimates, formula, problem_of, ragged

BETA = np.array([-0.4, 0.3, 0.2])


def slope_at(problem, beta, sd):
    x = np.concatenate([np.linalg.solve(problem.forest.coordinates.fixed, beta), np.square(sd)])
    return x, IntegratedLikelihood(problem)(x)


def log_density(family, y, n, eta):
    if family == "binomial":
        return y * eta - n * np.logaddexp(0, eta) - betaln(y + 1, n - y + 1) - np.log(n + 1)
    return y * (eta + np.log(n)) - n * np.exp(eta) - gammaln(y + 1)


def nested_quadrature(rows, family, sd, keys, effect=0.0):
    """A Gauss-Hermite loop inside a loop for each level: exponential in the depth."""
    points, weights = np.polynomial.hermite_e.hermegauss(64 if keys and sd[0] > 0.01 else 3)
    own = rows[rows[keys[0]].isna()] if keys else rows
    total = np.zeros(np.shape(effect))
    for row in own.itertuples():
        eta = BETA @ [1, row.x, row.kind == "v"] + effect
        total += log_density(family, row.y, row.n, eta)
    for _, child in rows.groupby(keys[0]) if keys else ():
        below = np.add.outer(effect, sd[0] * points)
        values = nested_quadrature(child, family, sd[1:], keys[1:], below)
        total += logsumexp(values, b=weights / weights.sum(), axis=-1)
    return total


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(
    "sd", [(0.3, 0.4, 0.35), (0.3, 0, 0.4), (0, 0.4, 1e-4), (0.02, 0.4, 0.08), (0, 0, 0)]
)
def test_value_equals_nested_quadrature_with_rows_at_every_depth(family, sd):
    rows = ragged(3, family, top=3, coarse=0.3, trials=2)
    _, slope = slope_at(problem_of(rows, formula(family), family), BETA, sd)
    assert slope.value == pytest.approx(nested_quadrature(rows, family, sd, "abc"), abs=1e-6)


@pytest.mark.parametrize(
    ("family", "n", "y", "sd"),
    [
        ("binomial", [1e6, 3, 1e6, 1], [20_000, 0, 600_000, 1], 1.5),
        ("binomial", [4, 3, 1000, 1], [4, 0, 0, 1], 12.0),
        ("poisson", [1, 1, 50, 1], [9000, 0, 4000, 2], 5.0),
    ],
)
def test_value_with_very_narrow_and_one_sided_likelihoods(family, n, y, sd):
    rows = pd.DataFrame({"n": n, "y": y, "a": list("pqrs")})
    text = "cbind(y, n - y) ~ 1" if family == "binomial" else "y ~ offset(log(n))"
    expected = 0.0
    for size, count in zip(n, y, strict=True):
        grid = np.linspace(-8 * sd, min(8 * sd, 30 if family == "poisson" else np.inf), 400_001)
        values = log_density(family, count, size, grid - 1) + stats.norm.logpdf(grid, 0, sd)
        expected += np.log(integrate.simpson(np.exp(values), x=grid))
    _, slope = slope_at(problem_of(rows, text + " + (1 | a)", family), [-1.0], [sd])
    assert slope.value == pytest.approx(expected, abs=1e-6)


@settings(max_examples=6)
@given(
    seed=st.integers(0, 100),
    family=st.sampled_from(["binomial", "poisson"]),
    sd=st.tuples(*[st.sampled_from([0, 0.01, 0.3, 2])] * 3),
)
def test_gradient_equals_differences_also_at_a_variance_of_zero(seed, family, sd):
    rows = ragged(seed, family, top=5, coarse=0.2)
    problem = problem_of(rows, formula(family), family)
    x, here = slope_at(problem, BETA, sd)
    likelihood, errors = IntegratedLikelihood(problem), np.diag(here.information) ** -0.5
    for step, slope in zip(np.diag(errors), here.gradient * errors, strict=True):
        once, twice = (likelihood(x + k * 1e-3 * step).value - here.value for k in (1, 2))
        assert (4 * once - twice) / 2e-3 == pytest.approx(slope, abs=2e-3, rel=2e-3)


def test_leaves_with_millions_of_trials_give_the_gaussian_fit_of_their_logits():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"a": np.repeat(np.arange(8), 4), "b": np.arange(32), "n": 10**7})
    rows["y"] = rng.binomial(rows.n, expit(rng.normal(size=8)[rows.a] + rng.normal(0, 0.5, 32)))
    rows["logit"] = np.log(rows.y / (rows.n - rows.y))
    exact = mlh.fit(rows, "cbind(y, n - y) ~ 1 + (1 | a/b)", method="ml").summary()
    normal = mlh.fit(rows, "logit ~ 1 + (1 | a)", "gaussian", method="ml").summary()
    assert exact["converged"] and exact["details"]["integration_error"] < 1e-4
    for key in ("estimate", "std_error"):
        assert exact["fixed"][0][key] == pytest.approx(normal["fixed"][0][key], rel=2e-3)
    sd = [level["sd"][0] for level in exact["levels"]]
    assert sd == pytest.approx([normal["levels"][0]["sd"][0], normal["residual_sd"]], rel=1e-3)


@pytest.mark.parametrize("most_rows", [1, 2, 4])
def test_the_default_stays_close_with_one_to_four_binary_rows_a_group(most_rows):
    rng = np.random.default_rng(most_rows)
    group = np.repeat(np.arange(400), rng.integers(1, most_rows + 1, 400) + (np.arange(400) < 150))
    group = group[pd.Series(group).groupby(group).cumcount() < 4]
    x = rng.normal(size=len(group))
    y = rng.random(len(group)) < expit(x - 0.5 + rng.normal(0, 1.5, 400)[group])
    rows = pd.DataFrame({"y": y, "x": x, "g": group})
    fits = (mlh.fit(rows, "y ~ x + (1 | g)", method=name) for name in (None, "ml", "kf"))
    default, exact, taylor = map(estimates, fits)
    assert default == pytest.approx(exact, rel=0.01)
    assert taylor[4] < 0.8 * exact[4]  # the sd: these data are hard enough to show a bias


def test_vector_effects_are_refused():
    with pytest.raises(InputError, match="ml cannot fit vector effects; these can: ep"):
        mlh.fit(ragged(0, "binomial"), formula("binomial", "(x | a)"), method="ml")


def test_plan_subtrees_agrees_with_memory(spark):
    rows, text = ragged(2, "binomial", sd=(0.7, 0.5), coarse=0.1), formula("binomial", "(1 | a/b)")
    local = mlh.fit(rows, text, method="ml")
    spread = mlh.fit(spark.createDataFrame(rows), text, method="ml", plan="subtrees")
    assert spread.summary()["plan"] == "subtrees"
    assert estimates(spread) == pytest.approx(estimates(local), abs=2e-4)
