"""Describe the public interface as JSON values: Python's names, the flags, and the JSON keys."""

import contextlib
import dataclasses
import inspect
import io
import json
from pathlib import Path

import click

import mlh_spark as mlh
from mlh_spark import ml
from mlh_spark.cli.commands import COMMANDS, load_command
from mlh_spark.cli.main import main

DATA = Path(__file__).parents[1] / "data"
HERDS = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"


def python_names():
    """For each public name and member, its parameters, or None if it cannot be called."""
    results = {
        "ShrinkResult": mlh.shrink(DATA / "schools.csv", "gaussian", response="effect", se="se"),
        "TablesFit": mlh.tables(DATA / "clinics.csv", ["better", "same"], "~ (1 | clinic)"),
    }
    found = {name: getattr(mlh, name) for name in mlh.__all__}
    found |= {f"ml.{name}": getattr(ml, name) for name in ml.__all__}
    names = {name: _parameters(value) for name, value in found.items()}
    classes = {name: value for name, value in found.items() if inspect.isclass(value)}
    for name, kind in (classes | {name: type(value) for name, value in results.items()}).items():
        fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
        own = [base for base in kind.__mro__ if base.__module__.startswith("mlh_spark")]
        for member in {*(key for base in own for key in vars(base)), *(f.name for f in fields)}:
            if not member.startswith("_"):
                names[f"{name}.{member}"] = _parameters(getattr(kind, member, None))
    return names


def _parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    described = {}
    for place, parameter in enumerate(inspect.signature(value).parameters.values()):
        entry = described[parameter.name] = {}
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            entry["position"] = place
        if parameter.default is not parameter.empty:
            is_options = isinstance(parameter.default, mlh.ReadOptions)
            unset = is_options and parameter.default == mlh.ReadOptions()
            entry["default"] = "ReadOptions()" if unset else repr(parameter.default)
        elif parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            entry["required"] = True
    return described


def stage_defaults():
    """The default of each param of the estimator that has one."""
    params = ml.MultilevelRegression().extractParamMap()
    return {param.name: value for param, value in params.items()}


def flags():
    """For each command, its arguments by position and its flags by every spelling."""
    commands = {}
    for name in COMMANDS:
        described, place = commands.setdefault(name, {}), 0
        for parameter in load_command(name).params:
            info = parameter.to_info_dict()
            entry = {"required": True} if parameter.required else {}
            entry |= {key: True for key in ("is_flag", "multiple") if info.get(key)}
            if isinstance(info["default"], str | int | float) and not info.get("is_flag"):
                entry["default"] = info["default"]
            if isinstance(parameter.type, click.Choice):
                entry["choices"] = dict.fromkeys(parameter.type.choices, True)
            if isinstance(parameter, click.Argument):
                described[f"argument {place}"], place = entry, place + 1
            else:
                described |= dict.fromkeys(parameter.opts, entry)
    return commands


def run_json(*words):
    """What `mlh WORDS --json` prints."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        status = main([*map(str, words), "--json"])
    assert status == 0, words
    return json.loads(out.getvalue())


def json_keys(folder):
    """Run every command in `folder`, and give the nested keys of what each prints."""
    herds, sleep, pastes = (DATA / f"{name}.csv" for name in ("cbpp", "sleepstudy", "Pastes"))
    model, slopes, registry, log = (folder / name for name in ("m", "slopes", "registry", "log"))
    gaussian = "--family", "gaussian", "--formula"
    retrain = "retrain", "--data", log / "train", "--registry", registry, "--window-days", 5
    retrain += "--formula", "click ~ (1 | page1:ad1)", "--force", "--as-of"
    runs = {
        "fit": ["fit", herds, "--formula", HERDS, "--out", model],
        "fit gaussian": ["fit", sleep, *gaussian, "Reaction ~ (Days | Subject)", "--out", slopes],
        "fit ml": ["fit", herds, "--formula", HERDS, "--method", "ml"],
        "fit kf-c": ["fit", herds, "--formula", HERDS, "--method", "kf-c", "--grid", "0.5,1"],
        "fit bootstrap": ["fit", pastes, *gaussian, "strength ~ (1 | batch)", "--bootstrap", 2],
        "fit gibbs": [
            *("fit", pastes, *gaussian, "strength ~ (1 | batch)"),
            *("--method", "gibbs", "--chains", 1, "--draws", 20),
        ],
        "summary": ["summary", model],
        "predict": ["predict", model, herds, "--out", folder / "scores.csv"],
        "effects": ["effects", model, "--out", folder / "effects.csv"],
        "evaluate": ["evaluate", model, herds, "--splits", 2],
        "evaluate gaussian": ["evaluate", slopes, sleep],
        "rank": ["rank", model, herds, "--per", "period", "--top", 1, "--out", folder / "top.csv"],
        "report": ["report", model, "--out", folder / "report.html"],
        "simulate": ["simulate", log, "--scale", 0.002],
        "retrain": [*retrain, "2026-01-22"],
        "retrain again": [*retrain, "2026-01-23"],
        "versions": ["versions", registry],
        "rollback": ["rollback", registry],
        "shrink": [
            *("shrink", DATA / "baseball.csv", "--response", "hits", "--trials", "at_bats"),
            *("--coverage", 10),
        ],
        "tables": [
            *("tables", DATA / "clinics.csv", "--counts", "better,same"),
            *("--formula", "~ (1 | clinic)"),
        ],
    }
    return {name: _keys(run_json(*words)) for name, words in runs.items()}


def _keys(value):
    """A list has the keys of all its items."""
    if isinstance(value, list):
        return {key: inner for item in value for key, inner in _keys(item).items()}
    return {key: _keys(inner) for key, inner in value.items()} if isinstance(value, dict) else {}
