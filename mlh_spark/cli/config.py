"""Configuration files: TOML whose keys are the names of a command's flags."""

import re
import tomllib
from collections.abc import Collection, Iterator
from difflib import get_close_matches
from typing import Any

import click

from mlh_spark.cli.commands import COMMANDS, load_command
from mlh_spark.errors import InputError

SHARED_TABLES = ("data", "model", "spark")
_JOB_TABLES = ("retrain",)
_RETRAINING_KEYS = ("date_column",)  # in [data], of no use to the other commands


def read_toml(path: str) -> dict[str, Any]:
    """Read a TOML file, also as Windows saves it."""
    from mlh_spark.io.text import detect_encoding

    try:
        with open(path, "rb") as file:
            content = file.read()
    except OSError as error:
        raise InputError(f"cannot read the configuration {path}: {error.strerror}") from None
    text = b"".join(detect_encoding(content, path).to_utf8([content], path)).decode("utf-8-sig")
    text = re.sub(r"\r\n?", "\n", text)
    if windows_path := re.search(r'(?m)^[^#\n]*=\s*"((?:[A-Za-z]:|\.+)\\[^\\"][^"]*)"', text):
        raise InputError(f"{path}: put {windows_path[1]} in single quotes, or use forward slashes")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; put a Windows path in single quotes" if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None


def defaults_for(command: click.Command, path: str) -> dict[str, Any]:
    """What the file says for the parameters of this command, by their Python names.

    Outside the command's own table, a key that only other commands take is passed over.
    """
    name, parameters = str(command.name), _parameters(command)
    defaults = {}
    for table, key, value in _settings(read_toml(path), name, path):
        if key == "set" and name in ("predict", "export") and table != name:
            continue  # a value that is shared with `rank` would change every prediction unasked
        parameter = parameters.get("data" if key == "path" else key.replace("-", "_"))
        if parameter is not None:
            defaults[str(parameter.name)] = _as_flag(value, parameter, f"{path}: {key}")
            continue
        known = {*parameters, "path"}
        if table != name:
            if key in _RETRAINING_KEYS:
                continue
            known.update(
                _RETRAINING_KEYS, *(_parameters(load_command(other)) for other in COMMANDS)
            )
        if key.replace("-", "_") not in known:
            place = f" in [{table}]" if table else ""
            raise InputError(f"{path}: unknown key {key!r}{place}{_suggestion(key, known)}")
    return defaults


def _settings(config: dict[str, Any], name: str, path: str) -> Iterator[tuple[str, str, Any]]:
    """Table, key and value, from the most general to the command's own table."""
    tables = {key: value for key, value in config.items() if isinstance(value, dict)}
    known = {*SHARED_TABLES, *COMMANDS, *_JOB_TABLES, name}
    for table in sorted(tables.keys() - known):
        raise InputError(f"{path}: unknown table [{table}]{_suggestion(table, known)}")
    yield from (("", key, value) for key, value in config.items() if key not in tables)
    for table in (*SHARED_TABLES, name):
        yield from ((table, key, value) for key, value in tables.get(table, {}).items())


def _parameters(command: click.Command) -> dict[str, click.Parameter]:
    return {
        flag.lstrip("-").replace("-", "_"): parameter
        for parameter in command.params
        for flag in parameter.opts
        if flag != "--config"
    }


def _as_flag(value: Any, parameter: click.Parameter, where: str) -> Any:
    """The value as it would be typed, so that it gets the same checks."""
    values = value if isinstance(value, list) else [value]
    if any(isinstance(item, dict | list) for item in values):
        raise InputError(f"{where} must be a value or a list of values, not {value!r}")
    words = [str(item).lower() if isinstance(item, bool) else str(item) for item in values]
    return words if parameter.multiple else ",".join(words)


def _suggestion(word: str, known: Collection[str]) -> str:
    close = get_close_matches(word.lower(), known, 1)
    return f"; did you mean {close[0]!r}?" if close else f"; choose from {', '.join(sorted(known))}"
