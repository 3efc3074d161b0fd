"""`mlh predict`."""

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


@click.command("predict")
@click.argument("model")
@click.argument("data")
@set_option
@unseen_option()
@level_option
@bad_rows_option
@prefix_option
@out_options(required=True)
@json_option
@data_options
def command(
    model: str,
    data: str,
    source: Source,
    values: dict[str, str],
    out: str,
    overwrite: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Write DATA with MODEL's prediction, its interval and the depth that was known."""
    from mlh_spark.api.model import load
    from mlh_spark.api.predict import ScoringJob
    from mlh_spark.engines.sources import check_target, session_of
    from mlh_spark.io.output_formats import is_delimited
    from mlh_spark.model.predictions import ScoringOptions

    options, as_text = ScoringOptions(**flags), is_delimited(out)
    frame = source.open(data)
    check_target(out, overwrite=overwrite, frame=frame)
    job = ScoringJob(load(model, spark=session_of(frame)).nodes, frame, options, values)
    log.info("scoring")
    _, warnings = job.run(lambda scored: scored.write(out, overwrite=overwrite), as_text=as_text)
    output.print_result({"out": out, "warnings": warnings}, f"wrote {out}", as_json)
