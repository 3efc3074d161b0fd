"""Installed outside the checkout, the package trains and scores."""

import json
import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


def run(*command, cwd, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def install(source, folder, **variables):
    """Into a new environment that borrows this one's dependencies, but not its mlh_spark."""
    run(sys.executable, "-m", "venv", "env", cwd=folder)
    python = folder / "env" / "bin" / "python"
    run(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-cache-dir",
        source,
        cwd=folder,
        **variables,
    )
    packages = next((folder / "env").glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    code = "import mlh_spark.core.compiled as c; "
    code += "print(c.__file__, all(map(c.compiled, ('_tilt', '_radix', '_filter'))))"
    home, compiled = run(python, "-c", code, cwd=folder).split()
    assert home.startswith(str(packages))
    assert not list((packages / "mlh_spark").rglob("*.csv")), "the test data must not ship"
    mlh = python.with_name("mlh")
    run(mlh, "simulate", "log", "--scale", "0.005", cwd=folder)
    formula = json.loads((folder / "log" / "truth.json").read_text())["formula"]
    return mlh, formula, compiled == "True"


def check_scores(path):
    scores = pd.read_csv(path)
    assert scores.prediction.sum() / scores.true_rate.sum() == pytest.approx(1, abs=0.15)
    assert scores.prediction.corr(scores.true_rate) > 0.5


def test_a_wheel_under_spark_submit(tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    mlh, formula, compiled = install(next(tmp_path.glob("*.whl")), tmp_path)
    assert compiled or not shutil.which("cc")
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    submit = Path(sys.executable).with_name("spark-submit"), "--master", "local[2]"
    python = {"cwd": tmp_path, "PYSPARK_PYTHON": str(mlh.with_name("python"))}
    train = "jobs/train.py", "log/train", "--formula", formula, "--out", "model", "--json"
    summary = json.loads(run(*submit, *train, **python))
    assert (summary["engine"], summary["converged"]) == ("spark", True)
    run(*submit, "jobs/score.py", "model", "log/test", "--out", "scores.csv", **python)
    check_scores(tmp_path / "scores.csv")


def test_a_git_url_without_a_compiler(tmp_path):
    mlh, formula, compiled = install(f"git+{ROOT.as_uri()}", tmp_path, CC="false")
    assert not compiled
    run(mlh, "fit", "log/train", "--formula", formula, "--out", "model", cwd=tmp_path)
    run(mlh, "predict", "model", "log/test", "--out", "scores.csv", cwd=tmp_path)
    run(mlh, "report", "model", "--out", "report.html", cwd=tmp_path)
    check_scores(tmp_path / "scores.csv")
