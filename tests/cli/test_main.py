import json
import logging
import os
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pytest

from mlh_spark import __version__
from mlh_spark.cli import output
from mlh_spark.cli.main import main, run
from mlh_spark.cli.options import data_options, json_option
from mlh_spark.errors import InputError


@click.command("probe")
@click.argument("data")
@click.option("--formula", required=True)
@click.option("--bad-rows", type=click.Choice(["fail", "drop"]), default="fail")
@json_option
@data_options
def probe(data, formula, bad_rows, as_json, source):
    logging.getLogger("mlh_spark.probe").info("working")
    if formula == "bad":
        raise InputError("a bad formula")
    result = {"given": [data, formula, bad_rows, source.engine, source.options.na]}
    result |= {"numbers": np.array([1.5, np.nan]), "warnings": ["careful"]}
    output.print_result(result, "text", as_json)


@pytest.fixture
def call(capsys):
    return lambda *words: (run(probe, [str(word) for word in words], "probe"), *capsys.readouterr())


@pytest.fixture
def config(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "c.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
        return tmp_path / "c.toml"

    return save


def test_version_and_unknown_commands(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"mlh {__version__}\n"
    assert main(["fti"]) == 2
    assert capsys.readouterr().err == "error: there is no command 'fti'; did you mean 'fit'?\n"


def test_json_is_alone_on_standard_output(call):
    status, out, err = call("d", "--formula", "f", "--json")
    assert (status, json.loads(out)["numbers"]) == (0, [1.5, None])
    assert err.endswith("s] working\nwarning: careful\n")
    assert call("d", "--formula", "f", "--quiet") == (0, "text\n", "warning: careful\n")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("d", "--formula"),
        ("d --formula bad", "a bad formula"),
        ("d --formula f --encoding klingon", "klingon"),
        ("d --formula f --engine local --master yarn", "needs Spark"),
        ("d --config absent.toml", "absent.toml"),
    ],
)
def test_bad_usage_is_one_line_and_status_2(words, cause, call):
    status, out, err = call("-q", *words.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_retraining_configuration_serves_and_flags_win(encoding, call, config):
    text = """engine = "spark"
[data]
path = 'C:\\données'
date_column = "date"
na = ["?", -99]
[model]
formula = "y ~ 1"
[probe]
bad_rows = "drop"
[retrain]
window_days = 21
"""
    _, out, _ = call("--engine", "local", "--json", "--config", config(text, encoding))
    assert json.loads(out)["given"] == ["C:\\données", "y ~ 1", "drop", "local", ["?", "-99"]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[model]\nformla = "f"', "'formla' in [model]; did you mean 'formula'?"),
        ("[modle]", "did you mean 'model'?"),
        ('bad-rows = "skip"', "'skip' is not one of"),
        ("skip = 1.5", "'1.5' is not a valid integer"),
        ('path = "C:\\temp\\new"', "single quotes"),
        ("formula = ", "not valid TOML"),
    ],
)
def test_bad_configurations(text, cause, call, config):
    status, _, err = call("d", "--formula", "f", "--config", config(text))
    assert status == 2
    assert cause in err


@pytest.mark.slow
def test_a_job_under_spark_submit_prints_only_its_json(data, tmp_path):
    job = tmp_path / "job.py"
    job.write_text("from mlh_spark.cli.main import run_job\nrun_job('fit')")
    folder = Path(sys.executable).parent
    words = [data / "Pastes.csv", "--formula", "strength ~ (1 | batch)", "--family", "gaussian"]
    done = subprocess.run(
        [folder / "spark-submit", "--master", "local[1]", job, *words, "--json"],
        env=os.environ | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(done.stdout)["engine"] == "spark"
    assert "s] " in done.stderr
