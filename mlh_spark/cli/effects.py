"""`mlh effects`."""

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import Source, data_options, json_option, out_options


@click.command("effects")
@click.argument("model")
@out_options(required=True)
@json_option
@data_options
def command(model: str, source: Source, out: str, overwrite: bool, as_json: bool) -> None:
    """Write a row for each node of MODEL: its path, effect, posterior and amount of data."""
    from mlh_spark.api.model import load

    loaded = load(model, spark=source.session())
    loaded.effects_frame().write(out, overwrite=overwrite)
    nodes = sum(loaded.fitted.nodes)
    result = {"out": out, "nodes": nodes}
    output.print_result(result, f"wrote the effects of {nodes:,} nodes to {out}", as_json)
