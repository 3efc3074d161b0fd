"""`mlh tables` and `mlh.tables`: input, output and refusals."""

import json

import numpy as np
import pytest

import mlh_spark as mlh
from mlh_spark.cli.main import main

PAPER = "~ x + (0 + x | table)"


def with_first_row(frame, **values):
    frame = frame.astype(dict.fromkeys(values, float))
    frame.loc[0, list(values)] = list(values.values())
    return frame


def level_one(fit):
    return [row["term"] for row in fit.random if row["level"] == 1]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: with_first_row(d, a=0, b=0), {}, "empty row.*row 1 of"),
        (lambda d: with_first_row(d, b=-3), {}, "'b' has a negative count.*'-3'"),
        (lambda d: with_first_row(d, a=2.5), {}, "not a whole number"),
        (lambda d: d.head(4), {}, "too few tables: 'table' has 2"),
        (lambda d: d.head(0), {}, "no rows"),
        (lambda d: d.assign(b=0), {}, "'b' is 0 in every row"),
        (lambda d: d.assign(a=5, b=7), {}, "no variation"),
        (lambda d: d.assign(x=0), {}, "random term 'x' is constant"),
        (lambda d: d, {"counts": "a"}, "two or more different columns"),
        (lambda d: d, {"counts": "a,a"}, "two or more different columns"),
        (lambda d: d, {"counts": "a,z"}, "no column 'z'"),
        (lambda d: d, {"formula": "a ~ x + (1 | table)"}, "starts with ~"),
        (lambda d: d, {"formula": "~ x"}, "no random term"),
        (lambda d: d, {"formula": "~ (1 | table/x)"}, "one level"),
        (lambda d: d, {"formula": "~ offset(x) + (1 | table)"}, "no offset"),
        (lambda d: d, {"function": "probit"}, "logit, proportion"),
        (lambda d: d, {"truncate": "some"}, "truncate=.*'some'"),
        (lambda d: d, {"truncate": -1}, "truncate=.*-1"),
        (lambda d: d, {"truncate": 1e9}, "keeps no singular value"),
    ],
)
def test_refusals_name_the_cause(simulate, change, options, message):
    with pytest.raises(mlh.InputError, match=message):
        mlh.tables(change(simulate()), **{"counts": "a,b", "formula": PAPER} | options)


def test_a_zero_count_adds_a_half_to_its_row(simulate):
    frame = with_first_row(simulate(sizes=(200, 200)), a=200, b=0)
    fit = mlh.tables(frame, "a,b", PAPER)
    logits = np.log(np.r_[200.5 / 0.5, (frame.a / frame.b)[2::2]])
    assert fit.fixed[0]["estimate"] == pytest.approx(logits.mean())
    assert "1 of 100 rows had a zero count: the correction adds 0.5" in fit.warnings[0]
    shares = mlh.tables(frame, "a,b", PAPER, function="proportion")
    assert shares.fixed[0]["estimate"] == pytest.approx(frame.a[::2].mean() / 200)


@pytest.mark.parametrize("values", [{"a": np.nan}, {"table": np.nan}, {"a": 0, "b": 0}])
def test_rows_that_are_left_out_are_counted(simulate, values):
    frame = simulate(sd=(0, 0.5))
    fit = mlh.tables(with_first_row(frame, **values), "a,b", PAPER, bad_rows="drop")
    assert (fit.rows, len(fit.warnings)) == (99, 1)
    expected = mlh.tables(frame[1:], "a,b", PAPER)
    assert fit.random[0]["estimate"] == pytest.approx(expected.random[0]["estimate"])


def test_subpopulations_come_from_the_covariates_that_vary_within_tables(simulate):
    frame = simulate(sd=(0.5, 0))
    frame = frame.assign(
        arm=frame.x.map({0: "old", 1: "new"}), age=frame.table, twice=frame.table * 2
    )
    fit = mlh.tables(frame, "a,b", "~ arm * age + twice + (1 | table)")
    assert level_one(fit) == ["var(arm=new)", "var(arm=old)"]
    assert "dropped 'twice'" in fit.warnings[0]
    dosed = mlh.tables(frame.assign(x=frame.x + frame.table / 99), "a,b", "~ x + (1 | table)")
    assert level_one(dosed) == ["var(all rows)"]
    assert "share one" in dosed.warnings[0]


def test_uncorrelated_terms_have_no_covariance(simulate):
    fit = mlh.tables(simulate(rows=4, sd=(0.5, 0.5)), "a,b", "~ x + (x || table)")
    assert [row["term"] for row in fit.random[:3]] == ["var(Intercept)", "var(x)", "var(x=0)"]
    assert fit.covariance[0, 1] == 0


def test_command_prints_the_promised_json_and_a_summary(data, capsys):
    command = ["tables", str(data / "clinics.csv"), "--counts", "better,same"]
    command += ["--formula", "~ treated + (0 + treated | clinic)"]
    assert main([*command, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    promised = (
        "formula family method engine plan converged rows log_likelihood residual_sd warnings"
    )
    assert set(promised.split()) <= set(found)
    (level,) = found["levels"]
    assert (level["name"], level["nodes"], level["terms"]) == ("clinic", 50, ["treated"])
    assert level["sd"][0] ** 2 == pytest.approx(found["random"][0]["estimate"])
    assert (found["rank"], len(found["singular_values"])) == (2, 3)
    assert main([*command, "--truncate", "1e-5"]) == 0
    printed = capsys.readouterr()
    assert "Rank kept: 3 of 3" in printed.out
    assert "warning: inadmissible" in printed.err


def test_spark_gives_the_local_result(simulate, spark):
    frame = simulate(categories=3)
    there = mlh.tables(spark.createDataFrame(frame).repartition(3), "a,b,c", PAPER)
    assert there.engine == "spark"
    assert np.allclose(there.covariance, mlh.tables(frame, "a,b,c", PAPER).covariance)
