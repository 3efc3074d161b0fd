"""The flags that several commands share."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from mlh_spark.cli import output
from mlh_spark.errors import InputError
from mlh_spark.io.options import FORMATS, ReadOptions

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from mlh_spark.encoding.frame import Frame

Command = Callable[..., Any]

JOB = object()
"""The context's object when a command runs as a Spark job."""


@dataclass(frozen=True)
class Source:
    """How and where a command reads its data."""

    engine: str = "auto"
    master: str | None = None
    options: ReadOptions = ReadOptions()

    def open(self, data: Any) -> "Frame":
        from mlh_spark.engines.sources import open_frame

        return open_frame(data, engine=self.engine, master=self.master, options=self.options)

    def session(self) -> "SparkSession | None":
        """The session that the flags ask for, in a command that reads only a model."""
        if self.engine != "spark" and not self.master:
            return None
        from mlh_spark.engines.spark.session import get_session

        return get_session(self.master)


def _read_config(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is not None:
        from mlh_spark.cli.config import defaults_for

        context.default_map = defaults_for(context.command, path)


def _set_quiet(_: click.Context, __: click.Parameter, quiet: bool) -> None:
    if quiet:
        output.be_quiet()


quiet_option = click.option(
    "--quiet", "-q", is_flag=True, expose_value=False, callback=_set_quiet, help="Show no progress."
)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")

bad_rows_option = click.option(
    "--bad-rows",
    type=click.Choice(["fail", "drop"]),
    default="fail",
    help="Stop at an impossible value, or leave its row out.",
)


def _read_values(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    values: dict[str, str] = {}
    for setting in given:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes COLUMN=VALUE, such as position=1, not {setting!r}")
        if values.setdefault(name, value) != value:
            raise InputError(f"--set gives {name!r} two values, {values[name]!r} and {value!r}")
    return values


set_option = click.option(
    "--set",
    "values",
    metavar="COL=VALUE",
    multiple=True,
    callback=_read_values,
    help="Hold a column at one value, or missing if it is empty; may repeat.",
)


def unseen_option(default: str = "fail") -> Callable[[Command], Command]:
    return click.option(
        "--unseen",
        type=click.Choice(["fail", "average", "null"]),
        default=default,
        show_default=True,
        help="For a new category of a fixed effect: an error, the average category, or nulls.",
    )


level_option = click.option(
    "--level", default=0.95, show_default=True, metavar="P", help="The interval's probability."
)

prefix_option = click.option(
    "--prefix", default="", metavar="TEXT", help="Put before the new columns' names."
)

_DATA_OPTIONS = (
    click.option(
        "--engine",
        type=click.Choice(["auto", "local", "spark"]),
        default="auto",
        help="Where to run; auto takes Spark for URIs, tables and --master.",
    ),
    click.option("--master", metavar="URL", help="Spark master, or sc://HOST for Spark Connect."),
    click.option(
        "--config",
        metavar="FILE",
        is_eager=True,
        expose_value=False,
        callback=_read_config,
        help="TOML file with values for these flags; flags win.",
    ),
    click.option("--format", type=click.Choice(FORMATS), help="Format of the files, if misjudged."),
    click.option("--encoding", metavar="NAME", help="Encoding of text files, such as cp1251."),
    click.option("--delimiter", metavar="CHAR", help="Separator of cells, or 'tab'."),
    click.option("--decimal", metavar="CHAR", help="Decimal mark: '.' or ','."),
    click.option("--skip", type=int, metavar="N", help="Lines above the header."),
    click.option("--na", metavar="LABEL", multiple=True, help="A label for missing; may repeat."),
    quiet_option,
)


def data_options(function: Command) -> Command:
    """Add the flags for reading data, and --quiet. The command gets them as `source: Source`."""

    @wraps(function)
    def with_source(*, engine: str, master: str | None, **flags: Any) -> Any:
        options = ReadOptions(
            **{field.name: flags.pop(field.name) for field in fields(ReadOptions)}
        )
        context = click.get_current_context()
        if context.obj is JOB:
            if engine == "local" and _typed(context, "engine"):
                raise InputError("a job always runs on Spark; for --engine local, use `mlh`")
            engine = "spark"
        elif engine == "local" and master and _typed(context, "master"):
            if _typed(context, "engine"):
                raise InputError(f"--master {master} needs Spark, but --engine is local")
            engine = "spark"
        source = Source(engine, None if engine == "local" else master, options)
        return function(source=source, **flags)

    for option in reversed(_DATA_OPTIONS):
        option(with_source)
    return with_source


def out_options(
    help: str = "Where to write: .csv, .tsv or .jsonl, each also with .gz, or else Parquet.",
    *,
    required: bool = False,
    metavar: str = "PATH",
) -> Callable[[Command], Command]:
    """Add --out and --overwrite, as `out` and `overwrite`."""
    out = click.option("--out", metavar=metavar, required=required, help=help)
    overwrite = click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
    return lambda function: out(overwrite(function))


def _typed(context: click.Context, name: str) -> bool:
    return context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE
