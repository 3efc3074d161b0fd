"""Broken days and bad models are refused, and ordinary ones pass."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mlh_spark as mlh
from mlh_spark.encoding.row_statistics import ResponseMoments
from mlh_spark.engines.sources import open_frame
from mlh_spark.methods import ep
from mlh_spark.ops.comparison import compare
from mlh_spark.ops.days import Day
from mlh_spark.ops.gate import data_faults
from mlh_spark.ops.settings import Gate
from mlh_spark.synthetic.content_match import FORMULA, ImpressionLog

BREAKS = {
    "lost clicks": (lambda rows: rows.assign(click=0), "an event rate of 0,"),
    "all clicks": (lambda rows: rows.assign(click=1), "an event rate of 1,"),
    "cut short": (lambda rows: rows[:150], "a volume of 150,"),
    "repeated": (lambda rows: pd.concat([rows] * 5), "a volume of 7,500,"),
    "empty": (lambda rows: rows[:0], "missing days"),
    "null clicks": (lambda rows: rows.assign(click=np.nan), "missing days"),
}


@pytest.mark.parametrize("day", [3, 5])
@pytest.mark.parametrize("kind", BREAKS)
def test_a_broken_day_is_refused_and_named(kind, day, shop):
    damage, cause = BREAKS[kind]
    shop.write(day, damage(shop.rows(day)))
    [reason] = shop.retrain(5, expect=3)["reasons"]
    assert cause in reason and f"2026-03-0{day}" in reason


def test_a_refusal_leaves_the_current_model_and_there_are_two_ways_on(shop):
    first, before = shop.retrain(4), shop.files()
    shop.write(5, shop.rows(5).assign(click=0))
    refused = shop.retrain(5, expect=3)
    assert refused["current"] == first["version"]
    assert before.items() <= shop.files().items()
    assert shop.mlh("versions", shop.registry)[1]["versions"][1]["reasons"] == refused["reasons"]

    assert shop.retrain(6, "--skip-days", "2026-03-05")["reasons"] == []
    forced = shop.retrain(6, "--force")
    assert forced["forced"] and forced["reasons"] and forced["current"] == forced["version"]


def test_a_missing_folder_may_be_allowed_but_not_in_place_of_the_holdout(shop):
    shop.file(5).unlink()
    assert "missing days" in shop.retrain(6, expect=3)["reasons"][0]
    assert "holdout" in shop.retrain(5, "--max-missing-days", "1", expect=3)["reasons"][0]
    shop.retrain(6, "--max-missing-days", "1")
    assert "nothing to fit" in shop.retrain(20, "--force", expect=2)


def test_a_candidate_worse_than_the_constant(shop):
    rows = shop.rows(4)
    shop.write(4, rows.assign(click=np.random.default_rng(0).permutation(rows["click"])))
    [reason] = shop.retrain(4, expect=3)["reasons"]
    assert "worse than the constant model" in reason


@pytest.mark.parametrize("day", [4, 5])
def test_a_poorer_formula_loses_to_the_current_model_even_on_the_same_day(day, shop):
    shop.retrain(4)
    [reason] = shop.retrain(day, "--formula", "click ~ (1 | position)", expect=3)["reasons"]
    assert "worse than the current model" in reason


def test_the_current_model_gains_nothing_from_having_seen_the_holdout(shop):
    shop.retrain(4)
    shop.write(4, shop.rows(4, 1600))
    metrics = shop.retrain(4)["metrics"]["current"]
    assert metrics["loss"] == pytest.approx(metrics["rival_loss"], rel=1e-4)
    assert "has seen the holdout" in shop.retrain(4, "--holdout-days", "2")["warnings"][0]


def test_a_new_category_in_the_holdout_is_counted_and_then_learned(shop):
    for day in (4, 5):
        rows = shop.rows(day)
        rows.loc[:99, "position"] = 3
        shop.write(day, rows)
    assert "leaves out 100 holdout" in shop.retrain(4)["warnings"][0]
    assert "position[3]" in mlh.load(shop.registry).fitted.encoding.fixed_names
    metrics = shop.retrain(5)["metrics"]
    assert (metrics["constant"]["rows"], metrics["current"]["rows"]) == (1500, 1400)


@pytest.mark.parametrize(("rows", "which"), [(4500, "candidate"), (6000, "model")])
def test_a_fit_that_did_not_converge(rows, which, shop, monkeypatch):
    fit = ep.fit

    def stalling(problem):
        return replace(fit(problem), converged=problem.forest.statistics.size.sum() != rows)

    monkeypatch.setattr(ep, "fit", stalling)
    assert shop.retrain(4, expect=3)["reasons"] == [f"the fit of the {which} did not converge"]


@pytest.mark.parametrize(
    ("family", "formula"),
    [("gaussian", "y ~ (1 | site)"), ("poisson", "y ~ offset(log(hours)) + (1 | site)")],
)
def test_the_other_families(family, formula, shop):
    rng = np.random.default_rng(1)
    for day in range(1, 6):
        rows = shop.rows(day, 300).assign(hours=3.0 if day == 3 else 1.0)
        mean = 10 + rows["site"]
        y = rng.poisson(mean * rows["hours"]) if family == "poisson" else rng.normal(mean)
        shop.write(day, rows.assign(y=y * (day != 5)))
    flags = "--family", family, "--formula", formula
    metrics = shop.retrain(4, *flags)["metrics"]["constant"]
    assert metrics["loss"] < metrics["rival_loss"] - 3 * metrics["std_error"]
    [reason] = shop.retrain(5, *flags, expect=3)["reasons"]
    assert reason.startswith("2026-03-05 has")


def test_ordinary_days_of_a_small_real_log_pass(shop, data):
    words = ["retrain", "--data", data / "open_bandit.csv.gz", "--date-column", "timestamp"]
    words += ["--formula", "click ~ C(position) + (1 | campaign/item_id)", "--window-days", 5]
    for day in (28, 29, 30):
        status, result = shop.mlh(*words, "--registry", shop.registry, "--as-of", f"2019-11-{day}")
        assert (status, result["reasons"]) == (0, [])
    assert [day["rows"] for day in result["window"]["days"]] == [7818, 9215, 9597, 8425, 8006]


def test_ordinary_days_with_quiet_weekends_pass(shop):
    for number, (_, day, table) in enumerate(ImpressionLog(0.002, 0).days(), 1):
        shop.write(number, table.to_pandas()[: 350 if day.weekday() > 4 else None])
    for day in (17, 18, 19):  # a Saturday, a Sunday and a Monday of the synthetic log
        assert shop.retrain(day, "--formula", FORMULA, "--window-days", "14")["reasons"] == []


@pytest.mark.parametrize("others", [4, 8, 10, 11, 12, 20])
def test_a_day_without_events_is_judged_by_the_exact_binomial_test(others):
    def day(events):
        return Day(1000, 1000, ResponseMoments(1000, events / 1000))

    days = {date(2026, 3, n): day(others * (n > 1)) for n in range(1, 22)}
    chance = stats.binom.pmf(0, 20 * others, 1 / 21)
    assert len(data_faults(days, "binomial", Gate())) == (chance < stats.norm.sf(4))


def test_the_standard_error_is_the_spread_over_new_holdouts(shop):
    model = mlh.fit(shop.table(1, 2), "click ~ (1 | site/page)")
    found = [compare(open_frame(shop.rows(seed, 500)), model, 0.15) for seed in range(10, 110)]
    spread = np.std([each.loss - each.rival_loss for each in found])
    assert np.mean([each.std_error for each in found]) == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize(("same_rows", "factor"), [(False, 0), (True, 0.3)])
def test_counts_that_differ_by_node_pass_and_their_loss_is_noticed(same_rows, factor):
    def day(number, factor=1):
        rates = np.random.default_rng(0 if same_rows else number).lognormal(3, 1, 15)
        counts = np.random.default_rng(100 + number).poisson(factor * rates)
        moments = ResponseMoments.of(counts, np.ones(15))
        return Day(15, 15, moments, scatter=moments)

    days = {date(2026, 3, n): day(n) for n in range(1, 22)}
    assert data_faults(days, "poisson", Gate()) == []
    [fault] = data_faults(days | {date(2026, 3, 9): day(9, factor)}, "poisson", Gate())
    assert fault.startswith("2026-03-09 has an event rate")


def test_ordinary_days_of_a_small_log_of_counts_pass(shop):
    rng = np.random.default_rng(0)
    rates = rng.lognormal(2, 1.2, 40)
    for day in range(1, 10):
        site, hours = rng.integers(40, size=12), rng.lognormal(0, 1, 12)
        counts = rng.poisson(hours * rates[site])
        shop.write(day, pd.DataFrame({"site": site, "hours": hours, "y": counts}))
    flags = "--family", "poisson", "--formula", "y ~ offset(log(hours)) + (1 | site)"
    means = [day["mean"] for day in shop.retrain(9, *flags, "--window-days", "9")["window"]["days"]]
    assert max(means) > 3 * min(means)
