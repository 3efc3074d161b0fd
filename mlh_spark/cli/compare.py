"""`mlh compare`."""

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import json_option


@click.command("compare")
@click.argument("models", nargs=-1, required=True, metavar="MODEL MODEL...")
@json_option
def command(models: tuple[str, ...], as_json: bool) -> None:
    """Compare MODELs of the same rows by AIC, BIC and likelihood-ratio tests."""
    from mlh_spark.api.compare import compare_models

    comparison = compare_models(models)
    output.print_result(comparison, str(comparison), as_json)
