"""`kf-b` and `--bootstrap`."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special, stats

import mlh_spark as mlh
from mlh_spark.cli.fit import command
from mlh_spark.errors import InputError
from tests.support import formula, ragged

FORMULA = "y ~ x + (1 | a)"


def pairs(seed, intercept=-0.3, slope=1.0, sd=1.8, groups=500):
    """Two binary rows a group, where `kf` is at its worst."""
    rng = np.random.default_rng(seed)
    a, x = np.repeat(np.arange(groups), 2), np.arange(2 * groups) % 3 - 1
    rate = special.expit(intercept + slope * x + rng.normal(0, sd, groups)[a])
    return pd.DataFrame({"a": a, "x": x, "y": rng.binomial(1, rate)})


def row_of(model, key="estimate", sd_key="sd"):
    summary = model.summary()
    sds = [sd for level in summary["levels"] for sd in level[sd_key]]
    return np.array([row[key] for row in summary["fixed"]] + sds)


@pytest.fixture(scope="module")
def corrected():
    return mlh.fit(pairs(0), FORMULA, method="kf-b", replicates=200)


def test_kf_b_rests_where_kf_on_simulated_data_gives_kfs_estimate(corrected):
    biased = row_of(mlh.fit(pairs(0), FORMULA, method="kf"))
    simulated = (pairs(seed, *row_of(corrected)) for seed in range(1, 41))
    again = np.array([row_of(mlh.fit(rows, FORMULA, method="kf")) for rows in simulated])
    spread = again.std(axis=0)
    assert (np.abs(again.mean(axis=0) - biased) < 3 * spread * np.sqrt(1 / 40 + 1 / 200)).all()
    assert row_of(corrected)[2] - biased[2] > 5 * spread[2]


def test_kf_bs_errors_are_near_the_spread_of_the_likelihoods_estimates(corrected):
    simulated = (pairs(seed, *row_of(corrected)) for seed in range(1, 101))
    spread = np.std([row_of(mlh.fit(rows, FORMULA)) for rows in simulated], axis=0)
    errors = row_of(corrected, "std_error", "sd_std_error")
    np.testing.assert_allclose(errors, spread, rtol=0.25)
    np.testing.assert_allclose(row_of(corrected, "mc_error", "sd_mc_error"), errors / np.sqrt(200))


def test_kf_b_keeps_its_record_and_predicts_the_mean_rate(corrected, tmp_path):
    corrected.save(tmp_path / "model")
    model = mlh.load(tmp_path / "model")
    assert model.summary() == corrected.summary() and model.summary()["converged"]
    trajectory, details = model.fitted.diagnostics["trajectory"], model.summary()["details"]
    np.testing.assert_allclose(trajectory[-1], row_of(model))
    assert len(trajectory) == details["rounds"] + 2 and details["failed_replicates"] == 0
    assert model.predict(pairs(0)).prediction.mean() == pytest.approx(pairs(0).y.mean(), abs=0.01)


def test_kf_b_reaches_a_variance_of_zero():
    rows = pairs(0, groups=200).assign(y=np.arange(400) % 2)  # every group has one success
    model = mlh.fit(rows, FORMULA, method="kf-b", replicates=20)
    assert model.summary()["converged"] and row_of(model)[2] == 0


def test_kf_b_with_vector_effects_and_intervals():
    rows = ragged(3, "poisson", sd=(0.7, 0.5), top=40, slope=0.5)
    text = formula("poisson", "(x | a) + (1 | a:b)")
    model = mlh.fit(rows, text, "poisson", method="kf-b", replicates=20, bootstrap=20)
    errors = row_of(model, "std_error", "sd_std_error")
    assert model.summary()["converged"]
    assert (np.abs(row_of(model) - row_of(mlh.fit(rows, text, "poisson"))) < errors).all()
    assert (row_of(model, "lower", "sd_lower") < row_of(model)).all()
    assert (row_of(model, "upper", "sd_upper") > row_of(model)).all()


def test_a_balanced_designs_intervals_follow_the_known_distributions():
    rng, groups, each = np.random.default_rng(4), 20, 5
    a = np.repeat(np.arange(groups), each)
    rows = pd.DataFrame({"a": a, "y": rng.normal(0, 6, groups)[a] + rng.normal(10, 2, len(a))})
    summary = mlh.fit(rows, "y ~ 1 + (1 | a)", "gaussian", bootstrap=400).summary()
    (level,), noise = summary["levels"], summary["residual_sd"] ** 2 / each
    between = level["sd"][0] ** 2 + noise  # a group mean's variance; its estimate is a scaled χ²
    assert summary["fixed"][0]["std_error"] == pytest.approx(np.sqrt(between / groups), rel=0.1)
    ends = np.sqrt(between * stats.chi2.ppf([0.025, 0.975], groups - 1) / (groups - 1) - noise)
    np.testing.assert_allclose(level["sd_lower"] + level["sd_upper"], ends, rtol=0.08)
    assert not summary["warnings"] and "97.5%" in str(summary)


def test_a_biased_methods_intervals_come_with_a_warning():
    model = mlh.fit(pairs(0), FORMULA, method="kf", bootstrap=20)
    assert any("biased" in note for note in model.summary()["warnings"])


def test_separated_replicates_are_counted():
    rows = pairs(0, groups=100).assign(rare=lambda rows: (rows.index % 50 == 0) * 1)
    rows.loc[rows.rare == 1, "y"] = [0, 0, 1, 0]
    summary = mlh.fit(rows, "y ~ rare + (1 | a)", method="kf", bootstrap=30).summary()
    failed = summary["details"]["failed_bootstrap_replicates"]
    assert failed > 2 and any(note.startswith(f"{failed} of 30") for note in summary["warnings"])
    assert summary["fixed"][1]["lower"] > -5


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (FORMULA, {"method": "kf-b", "weights": "w"}, "only whole rows .* 0.7"),
        (FORMULA, {"bootstrap": 5, "weights": "w"}, "only whole rows"),
        (FORMULA, {"method": "kf-c", "weights": "w"}, "only whole rows"),
        ("y ~ copy + (1 | a)", {"method": "kf-b"}, "needs a finite estimate"),
        (FORMULA, {"replicates": 50}, "replicates= is for method kf-b, not for ep"),
        (FORMULA, {"bootstrap": 1}, "at least 2, not 1"),
        (FORMULA, {"seed": -1}, "at least 0, not -1"),
    ],
)
def test_refusals(text, settings, message):
    rows = pairs(0, groups=40).assign(w=0.7, copy=lambda rows: rows.y)
    with pytest.raises(InputError, match=message):
        mlh.fit(rows, text, **settings)


def test_the_command_repeats_itself_for_one_seed(data):
    def run(seed):
        arguments = [
            str(data / "sleepstudy.csv"),
            "--formula",
            "Reaction ~ Days + (Days | Subject)",
        ]
        flags = ["--family", "gaussian", "--bootstrap", "6", "--seed", seed, "--json"]
        return json.loads(CliRunner().invoke(command, [*arguments, *flags]).stdout)["levels"][0]

    assert run("1") == run("1") != run("2")


@pytest.mark.slow
def test_zhang_and_agarwals_table_2(data):
    cases = json.loads((data / "reference_cases.json").read_text())
    (case,) = (case for case in cases if case["name"] == "immunization-kf-b")
    model = mlh.fit(data / "guImmun.csv", case["command"][3], method="kf-b")
    found = {row["term"]: row["estimate"] for row in model.summary()["fixed"][1:]}
    assert found == pytest.approx(case["expect"]["fixed"], abs=0.1)
    assert row_of(model)[-2:] == pytest.approx(case["expect"]["sd"], abs=0.1)
