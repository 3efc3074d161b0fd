"""The example configurations work as their comments say."""

import tomllib
from dataclasses import asdict
from pathlib import Path

import pytest

from mlh_spark.cli.main import main
from mlh_spark.ops.settings import Gate

CONF = Path(__file__).parents[2] / "conf"


@pytest.fixture
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "logs", "--scale", "0.001"]) == 0


def run(command, example):
    return main([*command.split(), "--config", str(CONF / example)])


def test_laptop(logs):
    assert run("fit", "laptop.toml") == 0
    assert run("evaluate models/first logs/test", "laptop.toml") == 0


def test_cluster_with_local_paths(logs):
    assert run("fit logs/train --out model --engine local", "cluster.toml") == 0
    assert run("predict model logs/test --out scores.csv", "cluster.toml") == 0


def test_retraining(logs):
    assert run("retrain --as-of 2026-01-23", "retrain.toml") == 0
    assert run("evaluate models/ctr logs/test", "retrain.toml") == 0
    settings = tomllib.loads((CONF / "retrain.toml").read_text())["retrain"]
    assert asdict(Gate()).items() <= settings.items()
