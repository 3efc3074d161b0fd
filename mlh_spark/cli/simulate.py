"""`mlh simulate`."""

import json
import logging
import os
import re
from typing import TYPE_CHECKING, Any

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import json_option, quiet_option
from mlh_spark.errors import InputError
from mlh_spark.io.store import LocalStore, is_remote, local_path, sibling

if TYPE_CHECKING:
    from mlh_spark.synthetic.log import SyntheticLog

log = logging.getLogger(__name__)

_OWN_FILE = re.compile(r"truth\.json|(train|test)/date=[\d-]+/part-0\.parquet")


@click.command("simulate")
@click.argument("out")
@click.option(
    "--log",
    "kind",
    type=click.Choice(["content-match", "audience", "deep-sparse"]),
    default="content-match",
    show_default=True,
    help="11M rows on a page × ad pyramid; 2M on crossed users, pages and ads; or a deep tree.",
)
@click.option(
    "--scale",
    type=click.FloatRange(0, 1000, min_open=True),
    default=1.0,
    show_default=True,
    help="Multiplies rows and nodes.",
)
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Of random numbers.")
@click.option(
    "--hot-share",
    type=click.FloatRange(0, 1),
    default=0.0,
    help="content-match: share of the leaves that hang from one top-level node.",
)
@click.option("--main-effects", is_flag=True, help="content-match: add trees for pages and ads.")
@click.option("--covariates", is_flag=True, help="content-match: add bid, quality and region.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier synthetic log.")
@json_option
@quiet_option
def command(
    out: str, kind: str, scale: float, seed: int, overwrite: bool, as_json: bool, **variant: Any
) -> None:
    """Write a synthetic impression log to the folder OUT: train/, test/ and truth.json."""
    import pyarrow.parquet as pq

    from mlh_spark.io.replacing import move_over

    _check_folder(out, overwrite)
    synthetic = _synthetic_log(kind, scale, seed, variant)
    truth = synthetic.truth()
    store, rows = LocalStore(), {"train": 0, "test": 0}
    target = os.path.realpath(local_path(out))
    draft = sibling(target, "new")
    try:
        for part, date, table in synthetic.days():
            log.info("writing %s", date)
            folder = os.path.join(draft, part, f"date={date}")
            store.make_dirs(folder)
            pq.write_table(table, os.path.join(folder, "part-0.parquet"))
            rows[part] += len(table)
        store.write_bytes(os.path.join(draft, "truth.json"), json.dumps(truth, indent=2).encode())
        move_over(store, draft, target)
    finally:
        store.delete(draft)
    text = (
        f"wrote {rows['train']:,} synthetic training rows and {rows['test']:,} test rows to {out}"
    )
    output.print_result({"out": out, "rows": rows, **truth}, text, as_json)


def _synthetic_log(kind: str, scale: float, seed: int, variant: dict[str, Any]) -> "SyntheticLog":
    from mlh_spark.synthetic.audience import AudienceLog
    from mlh_spark.synthetic.content_match import ImpressionLog
    from mlh_spark.synthetic.deep_sparse import DeepSparseLog

    if kind == "content-match":
        return ImpressionLog(scale, seed, **variant)
    for name, value in variant.items():
        if value:
            raise InputError(f"--{name.replace('_', '-')} is for --log content-match, not {kind}")
    return (AudienceLog if kind == "audience" else DeepSparseLog)(scale, seed)


def _check_folder(out: str, overwrite: bool) -> None:
    if is_remote(out):
        raise InputError(f"simulate writes to this machine, not to {out}")
    path = local_path(out)
    if os.path.isfile(path):
        raise InputError(f"{out} is a file, and the log is a folder; choose another path")
    for folder, _, names in os.walk(path):
        for name in names:
            relative = os.path.relpath(os.path.join(folder, name), path).replace(os.sep, "/")
            if not _OWN_FILE.fullmatch(relative):
                raise InputError(f"{out} holds {relative!r}, which is no part of a synthetic log")
            if not overwrite:
                raise InputError(f"{out} exists; replace it with --overwrite")
