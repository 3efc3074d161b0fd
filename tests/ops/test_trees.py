"""Retraining a model of several trees, in a registry that may hold both model formats."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.api import problem

CROSSED = "click ~ C(position) + (1 | site/page) + (1 | user)"
BY_ROWS = "click ~ (1 | site) + (1 | url)"


def with_users(shop, day):
    """Users with an odd number click more."""
    rng, rows = np.random.default_rng(100 + day), shop.rows(day)
    keen = rng.random(len(rows)) < np.where(rows["click"], 0.75, 0.4)
    return rows.assign(user=2 * rng.integers(15, size=len(rows)) + keen)


@pytest.fixture
def crossed(shop):
    for day in range(1, 10):
        shop.write(day, with_users(shop, day))
    return shop


def trees(model):
    return [(level["tree"], level["name"]) for level in mlh.load(model).summary()["levels"]]


def test_the_served_model_is_the_crossed_fit_from_a_warm_start(crossed, monkeypatch):
    flags = "--formula", CROSSED, "--daily-counts", "always"
    crossed.retrain(4, *flags)
    starts, warm_start = [], problem._warm_start
    monkeypatch.setattr(
        problem, "_warm_start", lambda *a: starts.append(warm_start(*a)) or starts[-1]
    )
    result = crossed.retrain(5, *flags)
    assert len(starts) == 2 and None not in starts
    assert result["daily_counts"]["read"] == ["2026-03-05"]
    assert set(result["metrics"]) == {"constant", "current"}

    days = [with_users(crossed, day) for day in (2, 3, 4, 5)]
    direct, rows = mlh.fit(pd.concat(days), CROSSED), with_users(crossed, 6)
    assert trees(crossed.registry) == [(0, "site"), (0, "page"), (1, "user")]
    served = mlh.load(crossed.registry).predict(rows)
    for column, expected in direct.predict(rows)[["prediction", "lower", "upper"]].items():
        assert served[column].tolist() == pytest.approx(expected.tolist(), rel=5e-3)


@pytest.mark.parametrize(("user", "cause"), [(np.nan, "is null"), (np.arange(1500) + 99, "is new")])
def test_the_gate_watches_every_tree(user, cause, crossed):
    crossed.write(4, with_users(crossed, 4).assign(user=user))
    [reason] = crossed.retrain(4, "--formula", CROSSED, expect=3)["reasons"]
    assert f"level 'user' {cause}" in reason


def test_a_registry_holds_both_formats_and_compares_across_them(crossed):
    shutil.copytree(Path(__file__).parent / "registry-1", crossed.registry)
    rows = with_users(crossed, 9)[:20]
    before = mlh.load(crossed.registry).predict(rows)
    against = crossed.retrain(6, "--formula", CROSSED)["metrics"]["current"]
    assert against["loss"] < against["rival_loss"] - 3 * against["std_error"]
    files = sorted(crossed.registry.glob("versions/*/model/model.json"))
    assert [json.loads(file.read_text())["format_version"] for file in files] == [1, 1, 2]
    assert "worse than the current model" in crossed.retrain(7, expect=3)["reasons"][0]
    crossed.mlh("rollback", crossed.registry)
    assert mlh.load(crossed.registry).predict(rows).equals(before)


def write_urls(shop, day_that_mixes):
    """Each url lies in one site, but for one row."""
    for day in range(1, 10):
        rows = shop.rows(day).assign(url=lambda rows: 5 * rows.site + rows.page)
        rows.loc[0, "site"] = (rows.site[0] + (day == day_that_mixes)) % 8
        shop.write(day, rows)


def test_nested_levels_stay_nested_when_a_row_crosses_them(shop):
    write_urls(shop, 5)
    assert shop.retrain(4, "--formula", BY_ROWS)["warnings"] == []
    assert "'url' stays nested in 'site'" in shop.retrain(5, "--formula", BY_ROWS)["warnings"][0]
    assert trees(shop.registry) == [(0, "site"), (0, "url")]
    shop.retrain(6, "--formula", "click ~ (1 | url) + (1 | site)")
    assert trees(shop.registry) == [(0, "url"), (1, "site")]


def test_crossed_levels_stay_crossed_when_that_row_has_left(shop):
    write_urls(shop, 4)
    for day in (4, 8):
        version = shop.retrain(day, "--formula", BY_ROWS)["version"]
        for model in ("candidate", "model"):
            assert trees(shop.registry / "versions" / version / model) == [(0, "site"), (1, "url")]


def test_a_half_life_in_a_crossed_gaussian_model(shop):
    rng = np.random.default_rng(0)
    of_a, of_b = rng.normal(0, 2, 1500), rng.normal(0, 1, 40)
    for day in range(1, 5):
        a, b = rng.integers(1500, size=1500), rng.integers(40, size=1500)
        shop.write(day, pd.DataFrame({"a": a, "b": b, "y": rng.normal(of_a[a] + of_b[b])}))
    flags = "--family", "gaussian", "--formula", "y ~ (1 | a) + (1 | b)", "--half-life-days", 0.5
    assert shop.retrain(4, *flags)["warnings"] == []
    assert mlh.load(shop.registry).fitted.residual_variance ** 0.5 == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_solvers_agree_under_a_half_life(family, shop, tmp_path):
    rng = np.random.default_rng(0)
    of_a, of_b = rng.normal(0, 0.5, 60), rng.normal(0, 0.5, 20)
    for day in range(1, 5):
        a, b = rng.integers(60, size=300), rng.integers(20, size=300)
        rows = pd.DataFrame({"a": a, "b": b, "y": rng.gamma(5, np.exp(of_a[a] + of_b[b]) / 5)})
        shop.write(day, rows)
    flags = "--family", family, "--formula", "y ~ (1 | a) + (1 | b)", "--half-life-days", 1
    found = {}
    for solver in ("exact", "iterative"):
        shop.retrain(4, *flags, "--solver", solver, "--registry", tmp_path / solver)
        model = mlh.load(tmp_path / solver)
        assert model.summary()["solver"] == solver
        found[solver] = model.predict(rows)["prediction"].tolist()
    assert found["iterative"] == pytest.approx(found["exact"], abs=0.01)
