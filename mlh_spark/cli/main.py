"""The `mlh` command: finds the subcommand, and turns its outcome into an exit status."""

import os
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from typing import NoReturn

import click

from mlh_spark import __version__
from mlh_spark.cli import output
from mlh_spark.cli.commands import COMMANDS, load_command
from mlh_spark.cli.process import tune_process
from mlh_spark.errors import InputError
from mlh_spark.messages import called_from

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_NOT_PROMOTED = 3

_SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 100}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            return load_command(cmd_name)
        if cmd_name.startswith("-"):
            return None
        close = get_close_matches(cmd_name, COMMANDS, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(COMMANDS)}"
        raise InputError(f"there is no command {cmd_name!r}; {hint}")


@click.group(cls=_LazyGroup)
@click.version_option(__version__, message="mlh %(version)s")
def mlh() -> None:
    """Multi-level hierarchical models, on Spark or a laptop."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run `mlh` and return its exit status."""
    if argv is None:
        tune_process()
    return run(mlh, argv, "mlh")


def run_job(name: str, argv: Sequence[str] | None = None) -> NoReturn:
    """Run one command on the session of spark-submit, and exit."""
    from mlh_spark.cli.options import JOB
    from mlh_spark.engines.spark.submit import own_stderr

    tune_process()
    with own_stderr():
        status = run(load_command(name), argv, os.path.basename(sys.argv[0]), obj=JOB)
    sys.exit(status)


@called_from("command")
def run(command: click.Command, argv: Sequence[str] | None, name: str, obj: object = None) -> int:
    """A command gives another status than 0 by returning it, or through `ctx.exit`."""
    try:
        with output.reporting():
            status = command.main(argv, name, standalone_mode=False, obj=obj, **_SETTINGS)  # type: ignore[call-overload]
        return status if isinstance(status, int) else 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return EXIT_BAD_INPUT
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else name
        return _fail(f"{error.format_message()} (see `{path} --help`)", EXIT_BAD_INPUT)
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except InputError as error:
        return _fail(str(error), EXIT_BAD_INPUT)
    except click.Abort:
        return _fail("interrupted", EXIT_FAILED)
    except MemoryError:
        return _fail("out of memory; try --engine spark, or a larger machine", EXIT_FAILED)
    except OSError as error:
        return _fail(str(error), EXIT_FAILED)


def _fail(message: str, status: int) -> int:
    click.echo(f"error: {message}", err=True)
    return status
