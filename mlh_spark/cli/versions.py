"""`mlh versions`."""

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import json_option


@click.command("versions")
@click.argument("registry")
@json_option
def command(registry: str, as_json: bool) -> None:
    """List the versions in REGISTRY, oldest first."""
    from mlh_spark.io.text_table import format_table
    from mlh_spark.ops.registry import Registry

    versions = Registry.existing(registry).listing()
    rows, reasons = [], []
    for record in versions:
        window, held_out = record["window"], record["metrics"].get("constant", {})
        status = record["status"] + " (forced)" * record["forced"]
        days = f"{window['first']} to {window['last']}"
        rows.append([record["version"], status, days, *map(held_out.get, ("loss", "rival_loss"))])
        reasons += [f"{record['version']}: {reason}" for reason in record["reasons"]]
    table = format_table(["version", "status", "window", "held-out loss", "constant's"], rows, 3)
    current = next((each["version"] for each in versions if each["status"] == "current"), None)
    text = "\n".join([table, "", *reasons]).rstrip()
    output.print_result({"current": current, "versions": versions}, text, as_json)
