"""A half-life in a Gaussian model: the variances are the rows', and the means the weights'."""

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh

FLAGS = "--family", "gaussian", "--formula", "y ~ x + (1 | g)", "--window-days", "9"


def write_days(shop, groups, rows):
    """The sd are 2 between groups and 1 within them."""
    rng, days = np.random.default_rng(0), []
    effect = rng.normal(0, 2, groups)
    for day in range(1, 10):
        g, x = rng.integers(groups, size=rows), rng.normal(size=rows)
        days.append(pd.DataFrame({"g": g, "x": x, "y": x + effect[g] + rng.normal(size=rows)}))
        shop.write(day, days[-1])
    return days


@pytest.mark.parametrize("half_life", [0.01, 0.5, 2, 30])
def test_the_sd_are_true_at_any_half_life(half_life, shop):
    write_days(shop, 2000, 1500)
    assert shop.retrain(9, *FLAGS, "--half-life-days", half_life)["warnings"] == []
    fitted = mlh.load(shop.registry).fitted
    assert fitted.residual_variance**0.5 == pytest.approx(1, abs=0.04)
    assert fitted.level_covariances[0, 0, 0] ** 0.5 == pytest.approx(2, abs=0.1)


def test_the_predictions_are_those_of_a_dense_weighted_fit(shop):
    rows = pd.concat(write_days(shop, 30, 40))
    shop.retrain(9, *FLAGS, "--half-life-days", 1)
    model, weight = mlh.load(shop.registry), np.repeat(0.5 ** np.arange(8.0, -1, -1), 40)
    whole = mlh.fit(rows, FLAGS[3], "gaussian").fitted
    assert model.fitted.residual_variance == pytest.approx(whole.residual_variance, rel=1e-4)

    design = np.column_stack([np.ones(len(rows)), rows.x, np.eye(30)[rows.g]])
    shrinkage = whole.residual_variance / whole.level_covariances[0, 0, 0]
    normal = design.T * weight @ design + np.diag([0, 0, *[shrinkage] * 30])
    expected = design @ np.linalg.solve(normal, design.T @ (weight * rows.y))
    assert model.predict(rows)["prediction"].tolist() == pytest.approx(expected, abs=1e-3)


def test_a_category_that_only_the_oldest_day_has(shop):
    for day, rows in enumerate(write_days(shop, 50, 1200), 1):
        shop.write(day, rows.assign(kind=np.resize(["a", "b", "c" if day == 1 else "a"], 1200)))
    shop.retrain(9, *FLAGS, "--formula", "y ~ x + kind + (1 | g)", "--half-life-days", 0.3)
    fitted = mlh.load(shop.registry).fitted
    assert "kind[c]" in fitted.encoding.fixed_names
    assert fitted.residual_variance**0.5 == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("family", ["gamma", "negbinomial"])
def test_a_shape_is_true_too_and_the_mean_is_the_latest_days(family, shop):
    rng = np.random.default_rng(0)
    effect = rng.normal(0, 0.5, 1500)
    for day in range(1, 10):
        g = rng.integers(1500, size=1200)
        y = rng.gamma(4, np.exp(3 + 0.3 * (day > 4) + effect[g]) / 4)
        shop.write(day, pd.DataFrame({"g": g, "y": y if family == "gamma" else rng.poisson(y)}))
    shop.retrain(9, *FLAGS, "--family", family, "--formula", "y ~ (1 | g)", "--half-life-days", 0.7)
    fitted = mlh.load(shop.registry).fitted
    assert fitted.shape == pytest.approx(4, rel=0.1)
    assert fitted.level_covariances[0, 0, 0] ** 0.5 == pytest.approx(0.5, abs=0.04)
    assert fitted.coefficients[0] == pytest.approx(3.3, abs=0.06)
