"""`mlh fit`."""

from dataclasses import fields, replace
from typing import Any

import click

from mlh_spark.cli import output
from mlh_spark.cli.options import Source, bad_rows_option, data_options, json_option, out_options
from mlh_spark.core.family_names import FAMILY_NAMES
from mlh_spark.methods import METHODS, PLANS, SOLVERS, find_method

_METHOD_NAMES = ", ".join(dict.fromkeys(method.name for method in METHODS))


@click.command("fit")
@click.argument("data")
@click.option("--formula", required=True, help="As in lme4: 'click ~ x + (1 | site/page)'.")
@click.option(
    "--family",
    type=click.Choice(FAMILY_NAMES),
    default="binomial",
    show_default=True,
)
@click.option("--method", help=f"One of {_METHOD_NAMES}. By default ep, or reml for a Gaussian.")
@click.option(
    "--solver",
    type=click.Choice(SOLVERS),
    default="auto",
    show_default=True,
    help="For crossed hierarchies; auto chooses by cost.",
)
@click.option("--trials", metavar="COL", help="Binomial trials; the response counts successes.")
@click.option("--weights", metavar="COL", help="Frequency weights: weight 2 is two rows.")
@click.option("--precision", metavar="COL", help="Gaussian inverse variances, as lmer's weights.")
@click.option("--positive", metavar="VALUE", help="The label of a success.")
@click.option(
    "--coarse",
    type=click.Choice(["keep", "random", "drop"]),
    default="keep",
    show_default=True,
    help="A row whose path stops early: stays on its node, goes to a random child, or is left out.",
)
@bad_rows_option
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Of random numbers.")
@click.option(
    "--bootstrap",
    type=int,
    metavar="N",
    help="Standard errors and intervals from N simulated fits.",
)
@click.option("--replicates", type=int, metavar="N", help="kf-b: simulated fits in each round.")
@click.option("--grid", metavar="SD,SD/SD,SD", help="kf-c: the sd to try, for all levels or each.")
@click.option("--chains", type=int, metavar="N", help="gibbs: Markov chains (4).")
@click.option("--draws", type=int, metavar="N", help="gibbs: draws kept from each chain (2000).")
@click.option("--prior-sd", type=float, metavar="X", help="gibbs: of each coefficient (100).")
@click.option("--prior-shape", type=float, metavar="X", help="gibbs: of each 1/sd², a gamma (0.1).")
@click.option("--prior-rate", type=float, metavar="X", help="gibbs: of that gamma (0.1).")
@click.option("--plan", type=click.Choice(["auto", *PLANS]), help="How to run on Spark.")
@out_options("Save the model in this folder.", metavar="MODEL")
@json_option
@data_options
def command(
    data: str, source: Source, as_json: bool, out: str | None, overwrite: bool, **flags: Any
) -> None:
    """Fit a multilevel model to DATA and print its summary."""
    from mlh_spark.api.fit import engine_for, fit
    from mlh_spark.encoding.specification import Specification
    from mlh_spark.engines.sources import session_of, store_for
    from mlh_spark.methods.options import Options, read_grid
    from mlh_spark.model.files import check_folder

    # Refuse what can be refused before Spark starts or a row is read.
    Specification(flags["formula"], flags["family"], precision=flags["precision"]).check()
    settings = {field.name: flags[field.name] for field in fields(Options)}
    settings["grid"] = read_grid(flags["grid"])
    Options(**settings).check(find_method(flags["method"], flags["family"]).name)
    frame = replace(source, engine=engine_for(source.engine, flags["plan"])).open(data)
    if out is not None:
        check_folder(store_for(out, session_of(frame)), out, overwrite)

    model = fit(frame, **flags)
    summary = model.summary()
    text = str(summary)  # a model that cannot be shown is not saved
    if out is not None:
        model.save(out, overwrite=overwrite)
    output.print_result(summary, text, as_json)
