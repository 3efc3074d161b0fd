"""The command against the papers, lme4 and exact integration. Each case names its source."""

import json
from pathlib import Path

import pytest

from mlh_spark.cli.main import main

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference_cases.json").read_text())
QUICK = [case for case in CASES if case["group"] in ("core", "slopes", "families")]


def check(case, data, capsys, *options):
    verb, name, *rest = case["command"]
    assert main([verb, str(data / name), *rest, *options, "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    expect, tolerance = case["expect"], case["tolerance"]

    def holds(found, value):
        return abs(found - value) <= tolerance["absolute"] + tolerance["relative"] * abs(value)

    fixed = {row["term"]: row for row in summary["fixed"]}
    sd = [value for level in summary["levels"] for value in level["sd"]]
    assert summary["converged"]
    assert all(holds(*pair) for pair in zip(sd, expect["sd"], strict=True)), sd
    for term, value in expect["fixed"].items():
        assert holds(fixed[term]["estimate"], value), term
    for term, value in expect.get("std_error", {}).items():
        assert fixed[term]["std_error"] == pytest.approx(value, rel=tolerance["std_error"]), term
    for key in {"residual_sd", "shape"} & expect.keys():
        assert holds(summary[key], expect[key]), key
    for key in {"rows", "log_likelihood"} & expect.keys():
        assert summary[key] == pytest.approx(expect[key], abs=tolerance.get(key, 0))


@pytest.mark.parametrize("case", QUICK, ids=lambda case: case["name"])
def test_local_engine(case, data, capsys):
    check(case, data, capsys)


@pytest.mark.slow
@pytest.mark.parametrize("case", QUICK, ids=lambda case: case["name"])
@pytest.mark.parametrize("plan", ["driver", "subtrees", "levels"])
def test_plans(plan, case, data, capsys, spark):
    check(case, data, capsys, "--plan", plan)
