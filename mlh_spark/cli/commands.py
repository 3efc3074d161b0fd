"""The subcommands of `mlh`."""

from importlib import import_module

import click

# Each is the attribute `command` of cli/<name>.py, imported only when it is needed.
COMMANDS = (
    "fit",
    "summary",
    "effects",
    "compare",
    "predict",
    "evaluate",
    "rank",
    "report",
    "export",
    "retrain",
    "rollback",
    "versions",
    "simulate",
    "shrink",
    "tables",
)


def load_command(name: str) -> click.Command:
    command = import_module(f"mlh_spark.cli.{name}").command
    command.name = name
    return command
