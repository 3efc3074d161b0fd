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
    level_option,
    out_options,
    prefix_option,
    set_option,
    unseen_option,
)

log = logging.getLogger(__name__)


@click.command("rank")
@click.argument("model")
@click.argument("candidates")
@click.option("--per", required=True, metavar="COL,COL", help="The columns that name a group.")
@click.option("--top", required=True, type=click.IntRange(1), metavar="K", help="How many to keep.")
@set_option
@click.option(
    "--by",
    type=click.Choice(["mean", "upper", "thompson"]),
    default="mean",
    show_default=True,
    help="Order by the prediction, its upper bound, or a draw from the posterior.",
)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Of Thompson's draws.")
@unseen_option()
@level_option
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
    top: int,
    values: dict[str, str],
    by: str,
    seed: int,
    out: str,
    overwrite: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Write the best K rows of CANDIDATES in each group, with predict's columns and a rank."""
    from mlh_spark.api.model import load
    from mlh_spark.api.rank import rank_frame
    from mlh_spark.engines.sources import check_target, session_of
    from mlh_spark.io.output_formats import is_delimited
    from mlh_spark.model.predictions import ScoringOptions

    options, as_text = ScoringOptions(**flags), is_delimited(out)
    frame = source.open(candidates)
    check_target(out, overwrite=overwrite, frame=frame)
    nodes = load(model, spark=session_of(frame)).nodes
    log.info("ranking")
    ranked, warnings = rank_frame(
        nodes,
        frame,
        per.split(","),
        top,
        values=values,
        by=by,
        seed=seed,
        options=options,
        as_text=as_text,
    )
    ranked.write(out, overwrite=overwrite)
    output.print_result({"out": out, "warnings": warnings}, f"wrote {out}", as_json)
