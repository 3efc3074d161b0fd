"""`mlh rank`."""

import logging
from typing import Any

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import (
    Source,
    bad_rows_option,
    data_options,
    json_option,
    out_options,
    prefix_option,
)
from mlh_spark.errors import InputError

log = logging.getLogger(__name__)


@click.command("rank")
@click.argument("model")
@click.argument("candidates")
@click.option("--per", required=True, metavar="COL,COL", help="The columns that name a group.")
@click.option("--top", required=True, type=click.IntRange(1), metavar="K", help="How many to keep.")
@click.option(
    "--set",
    "settings",
    metavar="COL=VALUE",
    multiple=True,
    help="Hold a column at one value; may repeat.",
)
@click.option(
    "--by",
    type=click.Choice(["mean", "upper", "thompson"]),
    default="mean",
    show_default=True,
    help="Order by the prediction, its upper bound, or a draw from the posterior.",
)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Of Thompson's draws.")
@bad_rows_option
@prefix_option
@out_options(required=True)
@json_option
@data_options
def command(
    model: str,
    candidates: str,
    source: Source,
    per: str,
    settings: tuple[str, ...],
    out: str,
    overwrite: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Write the best K rows of CANDIDATES in each group, with predict's columns and a rank."""
    from mlh_spark.api.model import load
    from mlh_spark.api.rank import rank_frame
    from mlh_spark.engines.sources import check_target, session_of

    values = _values(settings)
    frame = source.open(candidates)
    check_target(out, overwrite=overwrite, frame=frame)
    nodes = load(model, spark=session_of(frame)).nodes
    log.info("ranking")
    ranked, warnings = rank_frame(nodes, frame, per.split(","), values=values, **flags)
    ranked.write(out, overwrite=overwrite)
    result = {"out": out, "warnings": [*frame.notes, *warnings]}
    output.print_result(result, f"wrote {out}", as_json)


def _values(settings: tuple[str, ...]) -> dict[str, str]:
    values: dict[str, str] = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes COLUMN=VALUE, such as position=1, not {setting!r}")
        if values.setdefault(name, value) != value:
            raise InputError(f"--set gives {name!r} two values, {values[name]!r} and {value!r}")
    return values
