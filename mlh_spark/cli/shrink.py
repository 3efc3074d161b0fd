"""`mlh shrink`."""

import json
from typing import Any

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import Source, bad_rows_option, data_options, json_option, out_options

INDENTED_GROUPS = 1000
"""JSON with more groups is printed on one line, which is many times faster."""


def _numbers(_: click.Context, __: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers such as -1,0.2") from None


@click.command("shrink")
@click.argument("data")
@click.option(
    "--family",
    type=click.Choice(["binomial", "gaussian", "poisson"]),
    default="binomial",
    show_default=True,
    help="Binomial-Beta, Normal-Normal or Poisson-Gamma.",
)
@click.option("--response", required=True, metavar="COL", help="Each group's count or estimate.")
@click.option("--trials", metavar="COL", help="Its trials, for the binomial.")
@click.option("--se", metavar="COL", help="Its standard error, for the Gaussian.")
@click.option("--exposure", metavar="COL", help="Its exposure, for the Poisson.")
@click.option("--covariates", metavar="COL,COL", help="Regress the prior mean on these columns.")
@click.option("--prior-mean", type=float, metavar="X", help="The prior mean, if it is known.")
@click.option("--id", metavar="COL", help="The groups' names; by default their row numbers.")
@click.option("--level", type=float, default=0.95, show_default=True, help="Level of intervals.")
@click.option("--coverage", type=int, metavar="N", help="Check the intervals in N simulations.")
@click.option("--true-a", type=float, metavar="A", help="Simulate at this A (Gaussian).")
@click.option("--true-r", type=float, metavar="R", help="Simulate at this r (counts).")
@click.option(
    "--true-beta", metavar="B,B", callback=_numbers, help="Simulate at these coefficients."
)
@click.option("--seed", type=int, default=0, metavar="N", help="Seed of the simulations.")
@bad_rows_option
@click.option("--plot", metavar="FILE", help="Draw the plots: a .png, .svg or .pdf file.")
@out_options()
@json_option
@data_options
def command(data: str, source: Source, as_json: bool, **options: Any) -> None:
    """Shrink one rate or mean a group, with intervals that cover."""
    from mlh_spark.api.shrink import shrink

    result = shrink(source.open(data), **options)
    output.print_warnings(result.warnings)
    if as_json and len(result.table) > INDENTED_GROUPS:
        output.print_text(json.dumps(result.to_dict(), allow_nan=False))
    elif as_json:
        output.print_json(result.to_dict())
    else:
        output.print_text(result.summary())
