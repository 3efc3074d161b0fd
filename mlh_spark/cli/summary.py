"""`mlh summary`."""

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import json_option


@click.command("summary")
@click.argument("model")
@json_option
def command(model: str, as_json: bool) -> None:
    """Print the estimates of a saved MODEL."""
    from mlh_spark.api.model import load

    summary = load(model).summary()
    output.print_result(summary, str(summary), as_json)
