"""`mlh shrink` and `mlh.shrink`: input, output, refusals, simulation and plots."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import mlh_spark as mlh
from mlh_spark.cli.main import main

COUNTS = pd.DataFrame({"y": [1, 4, 0, 7, 3, 0], "n": [10, 12, 9, 20, 8, 5], "x": range(6)})
BINOMIAL = {"trials": "n"}
GAUSSIAN = {"family": "gaussian", "se": "n"}
POISSON = {"family": "poisson", "exposure": "n", "prior_mean": 0.2}


def many(groups):
    random = np.random.default_rng(0)
    n = random.integers(5, 500, groups)
    return pd.DataFrame({"y": random.binomial(n, random.beta(5, 45, groups)), "n": n})


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, GAUSSIAN | {"covariates": "x,C,D"}, "too few groups.*at least 7.*has 6"),
        ({"y": [0, 0, 9, 0, 3, 0]}, BINOMIAL, "fewer than two groups have interior counts"),
        ({"y": [0, 0, 0, 0, 3, 0]}, POISSON, "fewer than two groups have interior counts"),
        ({"z": 2 * COUNTS.x + 1}, BINOMIAL | {"covariates": "x,z"}, "not of full rank: 'z'"),
        ({"z": "a"}, BINOMIAL | {"covariates": "z"}, "not of full rank: 'z'"),
        ({"z": COUNTS.y == 0}, BINOMIAL | {"covariates": "z"}, r"'z\[true\]' separates"),
        ({}, POISSON | {"prior_mean": None}, "needs a known mean.*binomial"),
        ({}, POISSON | {"covariates": "x"}, "needs a known mean.*binomial"),
        ({"y": [11, 4, 0, 7, 3, 0]}, BINOMIAL, "more successes.*'11, 10'"),
        ({"y": [-1, 4, 0, 7, 3, 0]}, POISSON, "negative count"),
        ({"y": [1.5, 4, 0, 7, 3, 0]}, BINOMIAL, "not a whole number"),
        ({"y": [np.inf, 4, 0, 7, 3, 0]}, GAUSSIAN, "infinite"),
        ({"n": [0, 1, 1, 1, 1, 1]}, GAUSSIAN, "standard error that is not above 0"),
        ({"n": [0, 1, 1, 1, 1, 1]}, POISSON, "exposure of 0 beside events"),
        ({"n": [-2, 1, 1, 1, 1, 1]}, POISSON, "negative exposure.*'-2'"),
        ({"y": None}, BINOMIAL, "no row can be used"),
        ({}, {"trials": "m"}, "no column 'm'"),
        ({}, {}, "needs trials="),
        ({}, {"se": "n"}, "se= does not go with the binomial"),
        ({}, BINOMIAL | {"prior_mean": 1}, "between 0 and 1"),
        ({}, BINOMIAL | {"prior_mean": 0.2, "covariates": "x"}, "not both"),
        ({}, BINOMIAL | {"level": 95}, "level=.*95"),
        ({}, BINOMIAL | {"coverage": -5}, "coverage=.*-5"),
        ({}, BINOMIAL | {"true_r": 5}, "add coverage="),
        ({}, BINOMIAL | {"coverage": 5, "true_a": 5}, "takes true_r="),
        ({}, BINOMIAL | {"coverage": 5, "true_beta": [1, 2]}, "needs 1 values"),
        ({}, BINOMIAL | {"coverage": 5, "true_beta": [-30]}, "only 0 of 5"),
        ({}, BINOMIAL | {"plot": "plot.txt"}, "plot= must end in"),
    ],
)
def test_refusals_name_the_cause(changes, options, message):
    frame = COUNTS.assign(C=COUNTS.x**2, D=COUNTS.x**3, **changes)
    with pytest.raises(mlh.InputError, match=message):
        mlh.shrink(frame, response="y", **options)


def test_a_category_with_only_extreme_counts_is_fitted_if_it_has_both_kinds():
    frame = COUNTS.assign(y=[1, 4, 0, 7, 3, 5], z=list("aabaab"))
    fit = mlh.shrink(frame, response="y", trials="n", covariates="z")
    assert [row["term"] for row in fit.fixed] == ["Intercept", "z[b]"]
    assert abs(fit.fixed[1]["estimate"]) < 2


def test_rows_that_are_left_out_change_nothing_and_are_counted():
    clean = COUNTS.assign(z=list("abcabb"), y=[1, 4, 2, 7, 3, 0])
    extra = pd.DataFrame({"y": [None, 0, 9], "n": [5, 0, 2], "z": ["A", "b", "b"]})
    options = {"response": "y", "trials": "n", "covariates": "z", "bad_rows": "drop"}
    fit = mlh.shrink(pd.concat([extra, clean]), **options)
    assert fit.fixed == mlh.shrink(clean, **options).fixed
    assert fit.groups.id.tolist() == list("456789")
    assert len(fit.warnings) == 3


def test_repeated_ids_are_pointed_out():
    fit = mlh.shrink(COUNTS.assign(name=list("abcdaa")), response="y", trials="n", id="name")
    assert "repeats an earlier id in 2 rows" in fit.warnings[0]


def test_the_groups_come_back_as_the_kind_of_frame_that_came_in():
    assert isinstance(mlh.shrink(pa.table(COUNTS), response="y", trials="n").groups, pa.Table)
    indexed = COUNTS.set_axis(list("uvwxyz"))
    assert mlh.shrink(indexed, response="y", trials="n").groups.index.equals(indexed.index)


def test_simulation_uses_the_seed_and_the_users_truth(example):
    fitted = example("schools", coverage=100)
    assert fitted.table.equals(example("schools", coverage=100).table)
    assert fitted.coverage["mean"] != example("schools", coverage=100, seed=1).coverage["mean"]
    alike = example("schools", coverage=100, true_a=0.01, true_beta=[50])
    assert (alike.coverage["A"], alike.coverage["beta"]) == (0.01, [50])
    assert alike.coverage["mean"] > fitted.coverage["mean"]  # with no spread, intervals are wide


def test_data_sets_that_cannot_be_fitted_are_counted():
    fit = mlh.shrink(
        COUNTS, response="y", **POISSON | {"prior_mean": 0.03}, coverage=125, true_r=1e6
    )
    none = np.exp(-0.03 * COUNTS.n.to_numpy())
    improper = none.prod() * (1 + np.sum((1 - none) / none))  # fewer than two counts above 0
    assert fit.coverage["failed"] / 125 == pytest.approx(improper, abs=0.13)
    assert f"{fit.coverage['failed']} of 125 simulated data sets" in fit.warnings[0]


def test_spark_gives_the_local_result(example, data, spark, tmp_path):
    frame = spark.createDataFrame(pd.read_csv(data / "baseball.csv"))
    there = example("baseball", frame, coverage=250, seed=3, out=tmp_path / "out.csv")
    here = example("baseball", coverage=250, seed=3)
    assert there.engine == "spark"
    pd.testing.assert_frame_equal(there.groups.toPandas(), here.groups, rtol=1e-12)
    assert np.allclose(pd.read_csv(tmp_path / "out.csv").coverage, here.groups.coverage)


def test_command_prints_json_in_input_order(data, capsys):
    arguments = "--family gaussian --response effect --se se --id school --level 0.9 --json"
    assert main(["shrink", str(data / "schools.csv"), *arguments.split()]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (round(found["alpha"], 2), round(found["A"]), found["level"]) == (4.77, 118, 0.9)
    assert [group["observed"] for group in found["groups"]] == [12, -3, 28, 7, 1, 8, 18, -1]
    promised = "id observed prior_mean shrinkage mean sd lower upper coverage"
    assert set(promised.split()) <= set(found["groups"][0])


def test_a_long_table_is_summarised_and_written_whole(tmp_path, capsys):
    many(5000).to_csv(tmp_path / "in.csv")
    out, plot = tmp_path / "out.csv", tmp_path / "plot.png"
    command = ["shrink", str(tmp_path / "in.csv"), "--response", "y", "--trials", "n"]
    assert main([*command, "--out", str(out), "--plot", str(plot), "--coverage", "3"]) == 0
    assert len(capsys.readouterr().out.splitlines()) < 50
    assert pd.read_csv(out).id.tolist() == list(range(1, 5001))
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert main([*command, "--plot", str(plot)]) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_plots_show_the_fit_and_keep_labels_as_text():
    names = ["$\\frac$", "a $1 or $2", "é", "d", "e", "東京"]
    fit = mlh.shrink(COUNTS.assign(name=names), response="y", trials="n", id="name", coverage=10)
    figure = fit.figure()
    figure.draw_without_rendering()
    _, intervals, coverage = figure.axes
    assert [label.get_text() for label in intervals.get_xticklabels()] == [*names[:-1], "row 6"]
    bars = np.array(intervals.collections[0].get_segments())[..., 1]
    assert np.allclose(bars, fit.groups[["lower", "upper"]])
    assert np.allclose(np.array(coverage.lines[0].get_ydata(), float), fit.groups.coverage)
