"""`mlh predict`."""

import logging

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


@click.command("predict")
@click.argument("model")
@click.argument("data")
@bad_rows_option
@prefix_option
@out_options(required=True)
@json_option
@data_options
def command(
    model: str,
    data: str,
    source: Source,
    bad_rows: str,
    prefix: str,
    out: str,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Write DATA with MODEL's prediction, its 95% interval and the depth that was known."""
    from mlh_spark.api.model import load
    from mlh_spark.engines.sources import check_target, session_of

    frame = source.open(data)
    check_target(out, overwrite=overwrite, frame=frame)
    loaded = load(model, spark=session_of(frame))
    scored = loaded.score(frame, bad_rows, prefix)
    warnings = [*frame.notes, *(loaded.check_rows(frame, bad_rows) if bad_rows == "drop" else ())]
    log.info("scoring")
    try:
        scored.write(out, overwrite=overwrite)
    except InputError:
        loaded.check_rows(frame, bad_rows)  # counts all the bad rows, not only the first table's
        raise
    output.print_result({"out": out, "warnings": warnings}, f"wrote {out}", as_json)
