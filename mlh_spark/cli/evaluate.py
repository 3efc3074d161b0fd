"""`mlh evaluate`."""

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import Source, bad_rows_option, data_options, json_option


@click.command("evaluate")
@click.argument("model")
@click.argument("data")
@click.option("--splits", type=int, metavar="N", help="Also measure N random parts of the rows.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Of the random parts.")
@bad_rows_option
@json_option
@data_options
def command(
    model: str,
    data: str,
    source: Source,
    splits: int | None,
    seed: int,
    bad_rows: str,
    as_json: bool,
) -> None:
    """Measure MODEL on DATA: log loss beside a constant model's, AUC, calibration or RMSE."""
    from mlh_spark.api.model import load
    from mlh_spark.engines.sources import session_of

    frame = source.open(data)
    result = load(model, spark=session_of(frame)).evaluate(frame, splits, seed, bad_rows=bad_rows)
    output.print_result(result, str(result), as_json)
