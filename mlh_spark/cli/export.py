"""`mlh export`."""

from typing import Any

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import (
    json_option,
    level_option,
    out_options,
    prefix_option,
    quiet_option,
    set_option,
    unseen_option,
)


@click.command("export")
@click.argument("model")
@out_options("The file to write.", required=True, metavar="FILE.onnx")
@set_option
@unseen_option(default="null")
@level_option
@prefix_option
@json_option
@quiet_option
def command(
    model: str, out: str, overwrite: bool, values: dict[str, str], as_json: bool, **flags: Any
) -> None:
    """Write MODEL as an ONNX graph, which ONNX Runtime scores as predict does."""
    from mlh_spark.api.model import load

    inputs = load(model).export(out, set=values, overwrite=overwrite, **flags)
    listed = ", ".join(f"{name} ({kind})" for name, kind in inputs.items())
    result = {"out": out, "inputs": inputs, "warnings": []}
    output.print_result(result, f"wrote {out}, whose inputs are {listed}", as_json)
