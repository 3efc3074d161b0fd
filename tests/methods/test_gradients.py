"""Each likelihood's gradient against finite differences, and the EM fixed point."""

import numpy as np
import pytest
from scipy.special import expit, gammaln, logsumexp

import mlh_spark as mlh
from mlh_spark.core.propagation import MomentMatched
from mlh_spark.methods import ep, gaussian, kf
from tests.support import formula, paths, problem_of, ragged, shared_covariance

RANDOM = ["(1 | a/b/c)", "(x | a) + (1 | a:b)", "(x || a/b)"]


def differences(value, x, step=1e-4):
    return [(value(x + move) - value(x - move)) / (2 * step) for move in step * np.eye(len(x))]


@pytest.mark.parametrize("random", RANDOM)
@pytest.mark.parametrize("restricted", [False, True])
def test_gaussian(random, restricted):
    problem = problem_of(ragged(1, coarse=0.2, slope=0.5), formula("gaussian", random), "gaussian")
    likelihood, theta = (
        gaussian.GaussianLikelihood(problem, restricted),
        problem.layout.uniform(0.4) + 0.1,
    )
    expected = differences(lambda x: likelihood(x, 0).value, theta)
    np.testing.assert_allclose(likelihood(theta, 0).gradient, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("random", RANDOM)
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_expectation_propagation(family, random):
    problem = problem_of(ragged(2, family, coarse=0.2, slope=0.5), formula(family, random), family)
    likelihood = ep.EpLikelihood(problem, MomentMatched(problem.family))
    x = np.concatenate([problem.flat + 0.1, problem.layout.uniform(0.3) + 0.05])
    expected = differences(lambda x: likelihood(x, 1e-8).value, x)
    np.testing.assert_allclose(likelihood(x, 1e-8).gradient, expected, rtol=1e-3, atol=1e-3)


def test_one_level_ep_is_the_exact_likelihood_with_its_observed_information():
    rows = ragged(3, "binomial", sd=(1.5,), top=40)
    summary = mlh.fit(rows, formula("binomial", "(1 | a)")).summary()
    design = np.column_stack([np.ones(len(rows)), rows.x, rows.kind == "v"])
    grid, y, n = np.linspace(-8, 8, 401), rows.y.to_numpy()[:, None], rows.n.to_numpy()[:, None]
    member = rows.a.to_numpy() == rows.a.unique()[:, None]

    def exact(x):
        eta = (design @ x[:3])[:, None] + x[3] * grid
        choices = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        cells = choices + y * eta - n * np.logaddexp(0, eta)
        return (logsumexp(member @ cells - grid**2 / 2, axis=1) - logsumexp(-(grid**2) / 2)).sum()

    found = np.array([*(row["estimate"] for row in summary["fixed"]), *summary["levels"][0]["sd"]])
    hessian = differences(lambda x: np.array(differences(exact, x)), found)
    errors = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian))))[:3]
    assert summary["log_likelihood"] == pytest.approx(exact(found), abs=1e-3)
    np.testing.assert_allclose(differences(exact, found), 0, atol=2e-3)
    np.testing.assert_allclose([row["std_error"] for row in summary["fixed"]], errors, rtol=2e-3)


def dense_em(rows, gammas, variances, response):
    """Equations 14 to 16 and 22 with dense matrices: β, the new γ, the row effects and Σ E e²."""
    own = paths(rows, "ab")
    design = np.column_stack([np.ones(len(rows)), rows.x, rows.kind == "v"])
    prior = shared_covariance(own, own, np.reshape(gammas, (-1, 1, 1)))[:, 0, :, 0]
    precision = np.linalg.inv(prior + np.diag(variances))
    beta = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ response)
    weighted = precision @ (response - design @ beta)
    updated = []
    for depth, gamma in enumerate(gammas, 1):
        nodes = sorted({path[:depth] for path in own})
        z = np.array([[path[:depth] == node for node in nodes] for path in own], float)
        spread = gamma - gamma**2 * np.diag(z.T @ precision @ z)
        updated.append(np.mean((gamma * z.T @ weighted) ** 2 + spread))
    squares = np.sum((variances * weighted) ** 2) + np.trace(prior - prior @ precision @ prior)
    return beta, updated, design @ beta + prior @ weighted, squares


def test_gaussian_em_step_is_the_papers():
    rows = ragged(4, sd=(0.7, 0.5))
    problem = problem_of(rows, formula("gaussian", "(1 | a/b)"), "gaussian")
    theta, variance = np.array([0.3, 1.2]), 0.9
    profile = gaussian.GaussianLikelihood(problem, restricted=False).profile(theta)
    new_theta, new_variance = kf.em_step(problem, profile, theta, variance)
    _, gammas, _, squares = dense_em(rows, theta * variance, np.full(len(rows), variance), rows.y)
    np.testing.assert_allclose(new_theta * new_variance, gammas)
    assert new_variance == pytest.approx(squares / len(rows))


def test_binomial_kf_is_a_fixed_point_of_the_papers_em():
    rows = ragged(5, "binomial", sd=(0.9, 0.8), top=15)
    model = mlh.fit(rows, formula("binomial", "(1 | a/b)"), method="kf")
    rate = model.predict(rows).prediction.to_numpy()
    weight = rows.n.to_numpy() * rate * (1 - rate)
    working = np.log(rate / (1 - rate)) + (rows.y - rows.n * rate).to_numpy() / weight
    gammas = [level["sd"][0] ** 2 for level in model.summary()["levels"]]
    beta, updated, predictor, _ = dense_em(rows, gammas, 1 / weight, working)
    np.testing.assert_allclose(beta, model.fitted.coefficients, atol=1e-5)
    np.testing.assert_allclose(updated, gammas, atol=1e-5)
    np.testing.assert_allclose(expit(predictor), rate, atol=1e-5)
