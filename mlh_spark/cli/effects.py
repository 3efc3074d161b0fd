"""`mlh effects`."""

from typing import TYPE_CHECKING

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import Source, data_options, json_option, out_options

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def session_for(source: Source) -> "SparkSession | None":
    """The session that the flags ask for, in a command that reads only a model."""
    if source.engine != "spark" and not source.master:
        return None
    from mlh_spark.engines.spark.session import get_session

    return get_session(source.master)


@click.command("effects")
@click.argument("model")
@out_options(required=True)
@json_option
@data_options
def command(model: str, source: Source, out: str, overwrite: bool, as_json: bool) -> None:
    """Write a row for each node of MODEL: its path, effect, posterior and amount of data."""
    from mlh_spark.api.model import load

    loaded = load(model, spark=session_for(source))
    loaded.effects_frame().write(out, overwrite=overwrite)
    nodes = sum(loaded.fitted.nodes)
    result = {"out": out, "nodes": nodes}
    output.print_result(result, f"wrote the effects of {nodes:,} nodes to {out}", as_json)
