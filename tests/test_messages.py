"""Warnings reach a Python caller once, and advice names what that caller types."""

import ast
import json
import logging
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.cli.main import main
from mlh_spark.messages import called_from, with_flags, worded

SLEEP = "Reaction ~ Days + (1 | Subject)"
PAIRS = [
    ("To leave them out, use --bad-rows drop", 'To leave them out, use bad_rows="drop"'),
    ("--plan levels needs --engine to", 'plan="levels" needs engine= to'),
    ("x exists; replace it with --overwrite", "x exists; replace it with overwrite=True"),
    ("(if missing, use --na N/A)", '(if missing, use ReadOptions(na=["N/A"]))'),
    ("as in --encoding cp1251", 'as in ReadOptions(encoding="cp1251")'),
    ("check --delimiter and --skip", "check ReadOptions(delimiter=...) and ReadOptions(skip=...)"),
    ("use --weights n in place of --trials n.", 'use weights="n" in place of trials="n".'),
    ("by cbind() or by --trials, not both", "by cbind() or by trials=, not both"),
    ("the rows' column '--top k' of a/--b/date=1", "the rows' column '--top k' of a/--b/date=1"),
    ('see `mlh fit --out m`, or C(x, ref="a")', 'see `mlh fit --out m`, or C(x, ref="a")'),
    ("ship it with --py-files", "ship it with --py-files"),
]


@pytest.mark.parametrize(("flags", "keywords"), PAIRS)
def test_flags_become_keywords_and_come_back(flags, keywords):
    assert worded(flags) == keywords
    assert worded(flags, "command") == flags
    assert with_flags(keywords) == flags


def test_values_keep_their_type():
    assert worded("--positive 'a b' is not there") == "positive='a b' is not there"
    assert worded("--truncate 1e-05 keeps none") == "truncate=1e-05 keeps none"
    assert worded("try --set user=") == "try set={'user': None}"
    assert worded("--weights w, --bad-rows drop", "estimator") == 'weightCol="w", badRows="drop"'


def test_an_error_is_worded_where_it_is_shown():
    error = pickle.loads(pickle.dumps(mlh.InputError("use --bad-rows drop")))
    assert str(error) == 'use bad_rows="drop"'
    with called_from("command"):
        assert str(error) == "use --bad-rows drop"


def test_no_module_logs_a_warning_past_the_wording():
    offenders = [
        f"{path.name}:{call.lineno}"
        for path in Path(mlh.__file__).parent.rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text()))
        if isinstance(call, ast.Call) and ast.unparse(call.func) == "log.warning"
        if path.name != "messages.py" and re.search(r"^'%s'$|--[a-z]", ast.unparse(call.args[0]))
    ]
    assert offenders == []


@pytest.fixture
def logged(caplog):
    def take():
        found = [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]
        caplog.clear()
        return found

    return take


@pytest.fixture
def sleep(data):
    return pd.read_csv(data / "sleepstudy.csv")


def test_fit_and_evaluate_log_their_warnings_once(sleep, logged):
    sleep.loc[::2, "Days"] = np.nan
    model = mlh.fit(sleep, SLEEP, "gaussian")
    expected = ["column 'Days' has a missing value in 90 rows: left out"]
    assert logged() == model.summary()["warnings"] == expected
    assert model.evaluate(sleep)["warnings"] == logged() == expected


def test_every_entry_point_passes_on_the_readers_notes(sleep, tmp_path, logged):
    path = tmp_path / "sleep.csv"
    path.write_bytes(sleep.assign(town="Köln", n=9, m=4).to_csv(index=False).encode("cp1252"))
    model = mlh.fit(sleep, SLEEP, "gaussian")
    counts = mlh.fit(sleep, "Days ~ Reaction + (1 | Subject)", "poisson")
    calls = [
        lambda: mlh.fit(path, SLEEP, "gaussian"),
        lambda: model.predict(path),
        lambda: model.rank(path, "Subject", 1),
        lambda: model.evaluate(path),
        lambda: model.confint(path),
        lambda: model.residuals(path),
        lambda: model.simulate(path),
        lambda: model.report(tmp_path / "report.html", path),
        lambda: counts.dispersion(path),
        lambda: mlh.shrink(path, "gaussian", response="Reaction", se="n"),
    ]
    for call in calls:
        call()
        (note,) = [note for note in logged() if "Windows-1252" in note]
        assert "ReadOptions(encoding=" in note


def test_a_fit_that_does_not_converge_says_so(logged):
    rows = pd.DataFrame({"a": np.repeat(range(10), 6), "y": np.repeat([0, 1] * 5, 6)})
    mlh.fit(rows, "y ~ (1 | a)")
    assert sum("did not converge" in note for note in logged()) == 1


def test_a_saved_warning_is_worded_for_whoever_reads_it(sleep, tmp_path, capsys):
    sleep["Subject"] = [*"s" + sleep["Subject"][:-10].astype(str), *["NA"] * 10]
    mlh.fit(sleep, SLEEP, "gaussian").save(tmp_path / "model")
    assert 'ReadOptions(na=["NA"])' in str(mlh.load(tmp_path / "model").summary())
    assert main(["summary", str(tmp_path / "model"), "--json"]) == 0
    assert "--na NA" in json.loads(capsys.readouterr().out)["warnings"][0]


def test_the_command_prints_a_warning_once_and_names_flags(sleep, tmp_path, capsys):
    sleep["Days"] = sleep["Days"].replace(9, np.inf)
    sleep.to_csv(tmp_path / "sleep.csv", index=False)
    command = ["fit", str(tmp_path / "sleep.csv"), "--formula", SLEEP, "--family", "gaussian"]
    assert main(command) == 2
    assert "use --bad-rows drop" in capsys.readouterr().err
    assert main([*command, "--bad-rows", "drop"]) == 0
    assert capsys.readouterr().err.count("an infinite") == 1
