"""`mlh tables`."""

from typing import Any

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import Source, bad_rows_option, data_options, json_option


@click.command("tables")
@click.argument("data")
@click.option(
    "--counts",
    required=True,
    metavar="COL,COL",
    help="A count column for each response category, the reference last.",
)
@click.option("--formula", required=True, metavar="F", help="Such as '~ x + (0 + x | table)'.")
@click.option(
    "--function",
    type=click.Choice(["logit", "proportion"]),
    default="logit",
    show_default=True,
    help="The response function of a row's counts.",
)
@click.option(
    "--truncate",
    default="auto",
    show_default=True,
    metavar="auto|lcurve|none|TOLERANCE",
    help="Which singular values the variance step keeps.",
)
@bad_rows_option
@json_option
@data_options
def command(data: str, source: Source, as_json: bool, **options: Any) -> None:
    """Fit a multilevel model to a sample of contingency tables."""
    from mlh_spark.api.tables import tables

    result = tables(source.open(data), **options)
    output.print_result(result.to_dict(), result.summary(), as_json)
