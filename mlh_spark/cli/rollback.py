"""`mlh rollback`."""

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import json_option


@click.command("rollback")
@click.argument("registry")
@json_option
def command(registry: str, as_json: bool) -> None:
    """Make REGISTRY serve its previous promoted model again."""
    from mlh_spark.ops.registry import Registry

    left, current = Registry.existing(registry).roll_back()
    text = f"rolled back {left}\ncurrent version: {current}"
    output.print_result({"rolled_back": left, "current": current}, text, as_json)
