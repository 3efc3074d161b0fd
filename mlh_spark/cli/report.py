"""`mlh report`."""

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import Source, bad_rows_option, data_options, json_option, out_options


@click.command("report")
@click.argument("model")
@click.argument("data", required=False)
@bad_rows_option
@out_options("The page to write.", required=True, metavar="FILE.html")
@json_option
@data_options
def command(
    model: str,
    data: str | None,
    source: Source,
    bad_rows: str,
    out: str,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Write one HTML page about MODEL; with DATA, also its calibration and loss there."""
    from mlh_spark.api.model import load
    from mlh_spark.engines.sources import session_of

    frame = None if data is None else source.open(data)
    loaded = load(model, spark=source.session() if frame is None else session_of(frame))
    warnings = loaded.report(out, frame, bad_rows=bad_rows, overwrite=overwrite)
    output.print_result({"out": out, "warnings": warnings}, f"wrote {out}", as_json)
