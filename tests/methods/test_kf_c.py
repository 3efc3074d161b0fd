"""`kf-c` against a dense penalised fit, and `map` against a dense posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import mlh_spark as mlh
from mlh_spark.errors import InputError
from mlh_spark.methods.kf_c import hold_out
from tests.support import formula, problem_of, ragged


def memberships(cells):
    """For each level, which node each cell is in."""
    codes = cells.paths.codes
    nodes = (np.unique(codes[:j], axis=1, return_inverse=True)[1].ravel() for j in (1, 2))
    return [np.eye(n.max() + 1)[n] * (cells.paths.depth > j)[:, None] for j, n in enumerate(nodes)]


def dense_mode(cells, sds, family, used):
    """The linear predictor at the joint mode of β and the effects, by Newton's method."""
    fixed, _, offset = cells.patterns.take(cells.pattern)
    design = np.hstack([fixed, *(sd * z for sd, z in zip(sds, memberships(cells), strict=True))])
    penalty = np.diag(np.arange(design.shape[1]) >= fixed.shape[1])
    x, size, total = np.zeros(design.shape[1]), cells.sums.size * used, cells.sums.total * used
    for _ in range(25):
        mean = family.mean(design @ x + offset)
        hessian = (design.T * size * family.variance(mean)) @ design + penalty
        x += np.clip(
            np.linalg.solve(hessian, design.T @ (total - size * mean) - penalty @ x), -1, 1
        )
    return design @ x + offset, x[: fixed.shape[1]]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_kf_c_scores_and_refits_as_a_dense_solver_does(family):
    rows, text = ragged(5, family, (0.7, 0.5), 20, coarse=0.1), formula(family, "(1 | a/b)")
    model = mlh.fit(rows, text, family, method="kf-c", grid="0,0.7/0.3,1.5", seed=3)
    problem, grid = problem_of(rows, text, family), model.fitted.diagnostics["grid"]
    twins = hold_out(problem.family, 3, problem.forest.cells)
    held = np.arange(len(twins)) % 2
    assert [point["sd"] for point in grid] == [[0, 0.3], [0, 1.5], [0.7, 0.3], [0.7, 1.5]]
    for point in grid:
        eta, _ = dense_mode(twins, point["sd"], problem.family, 1 - held)
        cumulant = np.exp(eta) if family == "poisson" else -special.log_expit(-eta)
        expected = held @ (twins.sums.total * eta - twins.sums.size * cumulant)
        assert point["log_likelihood"] == pytest.approx(expected, abs=5e-3)

    best = max(grid, key=lambda point: point["log_likelihood"])["sd"]
    assert [level["sd"][0] for level in model.summary()["levels"]] == pytest.approx(best)
    _, beta = dense_mode(problem.forest.cells, best, problem.family, 1)
    np.testing.assert_allclose(model.fitted.coefficients, beta, atol=1e-4)
    assert any("edge of grid=" in note for note in model.summary()["warnings"])


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_tenth_is_held_out_and_nothing_is_lost(family):
    rows = ragged(6, family, top=400).assign(x=lambda rows: rows.x > 0)
    problem = problem_of(rows, formula(family), family)
    cells = problem.forest.cells
    for before, after in zip(cells.sums[:3], hold_out(problem.family, 0, cells).sums, strict=False):
        np.testing.assert_allclose(after[::2] + after[1::2], before)
        assert after.min() >= 0 and after[1::2].sum() / before.sum() == pytest.approx(0.1, abs=0.02)


def test_the_default_search_does_as_well_as_a_full_grid():
    rows, text = ragged(7, "binomial", (1.0, 0.7), 150), formula("binomial", "(1 | a/b)")
    searched, full = (
        mlh.fit(rows, text, method="kf-c", grid=grid).fitted.diagnostics["grid"]
        for grid in (None, np.geomspace(0.2, 3, 7))
    )
    best = [max(point["log_likelihood"] for point in grid) for grid in (searched, full)]
    assert best[0] > best[1] - 0.05


def test_a_search_that_wanders_over_a_flat_score_says_so():
    random, group = np.random.default_rng(0), np.repeat(np.arange(20), 3)
    clicks = random.binomial(10_000, special.expit(random.normal(size=20))[group])
    rows = pd.DataFrame({"a": group, "y": clicks, "n": 10_000})
    summary = mlh.fit(rows, "cbind(y, n - y) ~ 1 + (1 | a)", method="kf-c").summary()
    assert not 0.5 < summary["levels"][0]["sd"][0] < 2
    assert "standard errors mean little" in summary["warnings"][0]


@pytest.mark.slow
def test_the_default_search_is_affordable_at_seven_levels():
    rows = ragged(8, "binomial", (0.5,) * 7, top=2, trials=3)
    model = mlh.fit(rows, formula("binomial", "(1 | a/b/c/d/e/f/g)"), method="kf-c")
    assert model.summary()["converged"] and model.summary()["details"]["grid_points"] <= 205


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("1,x", "not '1,x'"),
        ([-1, 2], r"not \[-1, 2\]"),
        ([], "lists standard deviations"),
        ("1/2", "2 lists of values, but the model has 3 levels"),
        (np.linspace(0, 1, 30), "27,000 points"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(InputError, match=message):
        mlh.fit(ragged(1, "binomial"), formula("binomial"), method="kf-c", grid=grid)


@pytest.mark.parametrize(("seed", "top"), [(0, 10), (1, 4), (2, 3)])
def test_map_is_the_mode_of_the_dense_posterior(seed, top):
    rows = ragged(seed, sd=(1.0, 0.8), top=top)
    levels = [pd.factorize(keys)[0] for keys in (rows.a, rows.a + rows.b)]
    shared = [node[:, None] == node for node in levels]

    def log_likelihood(x):
        covariance = x[2] * np.eye(len(rows)) + x[3] * shared[0] + x[4] * shared[1]
        factor = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        return stats.multivariate_normal.logpdf(rows.y.to_numpy(), x[0] + x[1] * x_column, factor)

    def cost(x):
        return -log_likelihood(x) + np.log(x[2]) - np.log(x[2] / (x[2] + x[3:]) ** 2).sum()

    x_column = rows.x.to_numpy()
    bounds = [(None, None)] * 2 + [(0.01, None), (0, None), (0, None)]
    starts = ([0, 0, 1, a, b] for a in (0, 1) for b in (0, 1))
    found = (optimize.minimize(cost, start, bounds=bounds, tol=1e-12) for start in starts)
    mode = min(found, key=lambda result: result.fun).x
    fitted = mlh.fit(rows, "y ~ x + (1 | a/b)", "gaussian", method="map").fitted
    ours = [*fitted.coefficients, fitted.residual_variance, *fitted.level_covariances.ravel()]
    np.testing.assert_allclose(ours, mode, atol=2e-4)
    assert fitted.log_likelihood == pytest.approx(log_likelihood(np.array(ours)))
