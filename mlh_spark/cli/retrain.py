"""`mlh retrain`."""

import math
from dataclasses import fields, replace
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any

import click

from mlh_spark.cli import fit, output
from mlh_spark.cli.main import EXIT_NOT_PROMOTED
from mlh_spark.cli.options import Source, data_options, json_option
from mlh_spark.errors import InputError
from mlh_spark.ops.settings import Gate, Schedule

if TYPE_CHECKING:
    from mlh_spark.ops.retrain import RetrainResult

MAX_DAYS = 3660


def _check_path(_: click.Context, parameter: click.Parameter, path: str) -> str:
    if not path or not path.isprintable():
        raise InputError(
            f"the {parameter.name} path {path!r} is empty or has a control character; in a "
            "configuration, put a Windows path in single quotes"
        )
    return path


def _check_finite(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter(f"{value} is not a finite number")
    return value


def _setting(name: str, kind: click.ParamType, help: str, default: object = None) -> Any:
    """A number whose default is that of the settings' own field."""
    return click.option(
        "--" + name.replace("_", "-"),
        type=kind,
        default=getattr(Gate, name, getattr(Schedule, name, default)),
        show_default=True,
        metavar="N",
        callback=_check_finite,
        help=help,
    )


@click.command("retrain")
@click.option("--data", required=True, metavar="PATH", callback=_check_path, help="The log.")
@click.option("--registry", required=True, metavar="PATH", callback=_check_path, help="A folder.")
@click.option("--as-of", metavar="DATE", help="The window's last day. By default yesterday.")
@click.option("--force", is_flag=True, help="Promote the model whatever the gate says.")
@click.option("--date-column", default="date", show_default=True, metavar="COL", help="Or folder.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="For 03/04/2026.")
@click.option("--skip-days", metavar="DATE", multiple=True, help="Leave a day out; may repeat.")
@_setting("window_days", click.IntRange(2, MAX_DAYS), "Days to fit on.")
@_setting("holdout_days", click.IntRange(1), "The last days, on which the candidate is judged.")
@_setting("half_life_days", click.FloatRange(0, min_open=True), "Age at which a weight halves.")
@_setting("keep_versions", click.IntRange(1), "Kept besides the current and the previous.", 10)
@click.option(
    "--daily-counts",
    type=click.Choice(["auto", "always", "never"]),
    default="auto",
    show_default=True,
    help="Keep each day's counts in the registry; auto does where the rows collapse.",
)
@_setting("max_missing_days", click.IntRange(0), "Days that may have no rows.")
@_setting("max_volume_ratio", click.FloatRange(1), "Of a day to the median day, either way.")
@_setting("max_rate_ratio", click.FloatRange(1), "Of a day's event rate to the other days'.")
@_setting("max_mean_shift", click.FloatRange(0), "Of a day's Gaussian mean, in the rows' sd.")
@_setting("min_key_ratio", click.FloatRange(0, 1), "Of a day's share of known keys to the usual.")
@_setting("day_z", click.FloatRange(0), "Standard errors that a day may be off by chance.")
@_setting("loss_z", click.FloatRange(0), "Standard errors that the loss may be worse by chance.")
@_setting("loss_tolerance", click.FloatRange(0), "Share by which the loss may always be worse.")
@json_option
@data_options
def command(data: str, source: Source, as_json: bool, **flags: Any) -> int:
    """Fit the latest days, judge the model, and publish it in a registry.

    The settings usually come from --config. The exit status is 3 if the model is refused.
    """
    from mlh_spark.api.fit import engine_for
    from mlh_spark.encoding.specification import Specification
    from mlh_spark.engines.sources import session_of
    from mlh_spark.methods import find_method
    from mlh_spark.methods.options import Options, read_grid
    from mlh_spark.ops.date_column import DateColumn
    from mlh_spark.ops.recipe import Recipe
    from mlh_spark.ops.registry import Registry
    from mlh_spark.ops.retrain import Retraining

    spec, schedule = _from_flags(Specification, flags), _schedule(flags)
    spec.check()
    method = find_method(flags["method"], spec.family)
    options = _from_flags(Options, flags | {"grid": read_grid(flags["grid"])})
    options.check(method.name)
    if schedule.half_life_days and (options.bootstrap or method.name in ("kf-b", "kf-c")):
        raise InputError(
            "half_life_days gives rows fractional weights, but --bootstrap and the methods kf-b "
            "and kf-c need whole rows; leave out one or the other"
        )
    frame = replace(source, engine=engine_for(source.engine, flags["plan"])).open(data)
    outcome = Retraining(
        registry=Registry(flags["registry"], session_of(frame)),
        data=data,
        dates=DateColumn(flags["date_column"], flags["date_order"], spec.bad_rows),
        recipe=Recipe(spec, method, options, flags["plan"] or "auto"),
        schedule=schedule,
        gate=_from_flags(Gate, flags),
        keep_versions=flags["keep_versions"],
        force=flags["force"],
        daily_counts=flags["daily_counts"],
    ).run(frame)
    result = {"changed": outcome.changed, "current": outcome.current} | outcome.record
    output.print_result(result, _describe(outcome), as_json)
    return EXIT_NOT_PROMOTED if outcome.record["decision"] == "refused" else 0


def _model_flags() -> list[click.Parameter]:
    """The flags of `mlh fit` that say what to fit."""
    taken = {"out", "overwrite", *(parameter.name for parameter in command.params)}
    return [parameter for parameter in fit.command.params if parameter.name not in taken]


command.params[2:2] = _model_flags()


def _from_flags(settings: Any, flags: dict[str, Any]) -> Any:
    given = {field.name: flags.get(field.name) for field in fields(settings)}
    return settings(**{name: value for name, value in given.items() if value is not None})


def _schedule(flags: dict[str, Any]) -> Schedule:
    from mlh_spark.ops.dates import parse_day

    order, as_of = flags["date_order"], date.today() - timedelta(1)
    if flags["as_of"] is not None:
        as_of = parse_day(flags["as_of"], order, "--as-of")
    skipped = tuple(parse_day(text, order, "skip_days") for text in flags["skip_days"])
    return _from_flags(Schedule, flags | {"as_of": as_of, "skip_days": skipped})


def _describe(outcome: "RetrainResult") -> str:
    from mlh_spark.io.text_table import format_table

    record, window = outcome.record, outcome.record["window"]
    decision = record["decision"] + " by force" * record["forced"]
    head = f"version {record['version']} ({window['first']} to {window['last']})"
    if outcome.changed:
        lines = [f"{decision} {head}"]
    else:
        lines = [f"nothing changed: the same days and data gave {head}, which was {decision}"]
    lines += [f"  - {reason}" for reason in record["reasons"]]
    if record["metrics"]:
        header = ["held-out loss against", "rows", "candidate", "rival", "std. error"]
        rows = [[f"the {rival} model", *row.values()] for rival, row in record["metrics"].items()]
        lines += ["", format_table(header, rows), ""]
    return "\n".join([*lines, f"current version: {outcome.current or 'none'}"])
