"""The estimator against SciPy's distributions, a general optimiser and direct integration."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import mlh_spark as mlh
from mlh_spark.conjugate.request import FAMILIES
from mlh_spark.conjugate.special import digamma_rise, skew_normal_interval, trigamma_tetragamma


def log_marginal(family, y, size, eta, alpha):
    r = np.exp(-alpha)
    if family == "gaussian":
        return stats.norm.logpdf(y, eta, np.sqrt(size**2 + np.exp(alpha)))
    if family == "poisson":
        return stats.nbinom.logpmf(y, r * np.exp(eta), r / (r + size))
    return stats.betabinom.logpmf(y, size, r * special.expit(eta), r * special.expit(-eta))


def conditional(family, y, size, eta, alpha):
    """The paper's equations 3, 6 and 9."""
    r = np.exp(-alpha)
    if family == "gaussian":
        b = size**2 / (size**2 + np.exp(alpha))
        return stats.norm((1 - b) * y + b * eta, size * np.sqrt(1 - b))
    if family == "poisson":
        return stats.gamma(r * np.exp(eta) + y, scale=1 / (r + size))
    return stats.beta(r * special.expit(eta) + y, r * special.expit(-eta) + size - y)


def simulated(family, groups, seed=1):
    random = np.random.default_rng(seed)
    x, n = random.normal(size=groups), random.integers(20, 200, groups)
    if family == "gaussian":
        n = 3 / np.sqrt(n)
    eta = -1 + 0.3 * x * (family != "poisson")
    y = FAMILIES[family].draw(random, n, eta, -1.0 if family == "gaussian" else -3.0)[1]
    return pd.DataFrame({"y": y, "n": n, "x": x})


def shrink(frame, family, **options):
    return mlh.shrink(frame, family, response="y", **{FAMILIES[family].size_name: "n"}, **options)


@pytest.mark.parametrize(
    ("family", "known"),
    [("gaussian", None), ("gaussian", -1), ("poisson", 0.4), ("binomial", None), ("binomial", 0.3)],
)
def test_moments_match_integration_over_the_hyper_parameters(family, known):
    frame = simulated(family, 30)
    fit = shrink(frame, family, prior_mean=known)
    alpha = fit.alpha + fit.alpha_sd * np.linspace(-9, 9, 61)[:, None, None]
    if known is None:
        row = fit.fixed[0]
        eta = row["estimate"] + row["std_error"] * np.linspace(-9, 9, 41)[None, :, None]
    else:
        eta = FAMILIES[family].link(np.full((1, 1, 1), known))
    y, n = frame.y.to_numpy(), frame.n.to_numpy()
    density = alpha + log_marginal(family, y, n, eta, alpha).sum(-1, keepdims=True)
    weight = special.softmax(density)  # a flat prior on exp α is exp α on α
    given_both = conditional(family, y, n, eta, alpha)
    mean = (weight * given_both.mean()).sum((0, 1))
    sd = np.sqrt((weight * (given_both.var() + (given_both.mean() - mean) ** 2)).sum((0, 1)))

    groups = fit.groups
    assert np.abs((groups["mean"] - mean) / sd).max() < 0.03
    assert np.allclose(groups.sd, sd, rtol=0.02)
    held = given_both.cdf(groups.upper.to_numpy()) - given_both.cdf(groups.lower.to_numpy())
    assert np.allclose((weight * held).sum((0, 1)), 0.95, atol=0.005)


@pytest.mark.parametrize(
    ("family", "groups"), [("gaussian", 12), ("binomial", 12), ("binomial", 1200)]
)
def test_mode_and_information_match_a_general_optimiser(family, groups):
    frame = simulated(family, groups)
    fit = shrink(frame, family, covariates="x")
    design = np.column_stack([np.ones(groups), frame.x])
    y, n = frame.y.to_numpy(), frame.n.to_numpy()

    def adjusted(alpha):
        beta = np.array([row["estimate"] for row in fit.fixed])
        for _ in range(4):
            down, at, up = (
                log_marginal(family, y, n, design @ beta + h, alpha) for h in (-2e-3, 0, 2e-3)
            )
            information = design.T * (2 * at - up - down) / 4e-6 @ design
            beta = beta + np.linalg.solve(information, design.T @ (up - down) / 4e-3)
        return alpha + at.sum() - np.linalg.slogdet(information)[1] / 2

    best = optimize.minimize_scalar(
        lambda a: -adjusted(a), (fit.alpha - 1, fit.alpha + 1), tol=1e-5
    )
    assert fit.alpha == pytest.approx(best.x, abs=1e-3)
    curvature = (2 * adjusted(best.x) - adjusted(best.x + 0.03) - adjusted(best.x - 0.03)) / 0.03**2
    assert fit.alpha_sd == pytest.approx(curvature**-0.5, rel=1e-3)


@pytest.mark.parametrize("wide", [50.0, 70.0])
def test_the_higher_of_two_modes_is_found(wide):
    y, se = np.r_[[0.01, -0.01] * 4, [wide, -wide] * 2], np.r_[[0.01] * 8, [10.0] * 4]
    grid = np.linspace(-15, 15, 3001)
    values = grid + log_marginal("gaussian", y, se, 0, grid[:, None]).sum(1)
    assert np.sum(np.diff(np.sign(np.diff(values))) < 0) == 2
    fit = shrink(pd.DataFrame({"y": y, "n": se}), "gaussian", prior_mean=0)
    assert fit.alpha == pytest.approx(grid[values.argmax()], abs=0.01)


def test_billions_of_trials_reach_the_gaussian_limit():
    n = np.full(10, 1e10)
    y = np.random.default_rng(0).binomial(n.astype(int), 0.3)
    counts = shrink(pd.DataFrame({"y": y, "n": n}), "binomial")
    limit = shrink(pd.DataFrame({"y": y / n, "n": np.sqrt(0.21 / n)}), "gaussian")
    assert np.allclose(counts.groups.shrinkage, limit.groups.shrinkage, rtol=1e-3)
    assert counts.alpha_sd == pytest.approx(limit.alpha_sd, rel=2e-3)


@given(st.sampled_from(["gaussian", "binomial"]), st.integers(0, 1000), st.floats(0.5, 0.999))
def test_row_order_and_covariate_units_change_nothing(family, seed, level):
    frame = simulated(family, 9, seed)
    other = frame.sample(frac=1, random_state=seed).assign(x=lambda d: 1e6 * d.x + 1.7e9)
    first, second = (shrink(d, family, covariates="x", level=level) for d in (frame, other))
    columns = ["prior_mean", "shrinkage", "mean", "sd", "lower", "upper"]
    assert np.allclose(first.groups[columns], second.groups.sort_index()[columns], atol=1e-6)
    assert first.fixed[1]["z"] == pytest.approx(second.fixed[1]["z"], abs=1e-5)


def test_swapping_successes_and_failures_mirrors_a_known_mean_fit():
    frame = simulated("binomial", 10)
    hits = shrink(frame, "binomial", prior_mean=0.3, level=0.8).groups
    misses = shrink(frame.assign(y=frame.n - frame.y), "binomial", prior_mean=0.7, level=0.8).groups
    assert np.allclose(hits.lower, 1 - misses.upper)
    total = hits["mean"] * (1 - hits["mean"]) / hits.sd**2 - 1
    matched = stats.beta(total * hits["mean"], total * (1 - hits["mean"]))
    assert np.allclose(matched.cdf(hits.lower), 0.1)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_skew_normal_interval(level):
    shapes = stats.skewnorm(np.array([-6, -1, -0.01, 0, 0.3, 2, 8]))
    mean, variance, skewness = shapes.stats("mvs")
    expected = (np.array(shapes.interval(level)) - mean) / np.sqrt(variance)
    assert np.allclose(skew_normal_interval(skewness, level), expected, atol=1e-7)


def test_polygamma_functions():
    x = np.geomspace(1e-8, 1e12, 200)
    expected = special.polygamma([[1], [2]], x)
    assert np.allclose(trigamma_tetragamma(x), expected, rtol=1e-11, atol=0)
    assert np.allclose(digamma_rise(x, np.array(2.0)), 1 / x + 1 / (x + 1), rtol=1e-10, atol=0)
