"""The speed targets: a section for each shape of log, with the held-out loss beside each time."""

import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import mlh_spark
from benchmarks import workloads
from benchmarks.bench import PEERS, Bench, table
from benchmarks.held_out import model_loss, peer_loss
from benchmarks.processes import Contender, has_r_package, mlh

SAME_LOSS = 1.001  # the largest ratio of held-out losses that counts as no worse
RATINGS = "y ~ service + (1 | s) + (1 | dept/d)"


def compare(
    bench: Bench, contenders: Sequence[Contender], losses: Sequence[float | None]
) -> list[float]:
    """Print a table, and return each time ÷ the first. Our fits must have converged."""
    ratios = [one.seconds / contenders[0].seconds for one in contenders]
    rows = []
    for one, ratio, loss in zip(contenders, ratios, losses, strict=True):
        shown = "" if loss is None else f"{loss:.6f}"
        rows.append([one.name, one.time_text, f"{ratio:.2f}", f"{one.peak:.2f} GB", shown])
        if one.result.get("converged") is False:
            bench.at_least(f"{one.name}: converged", 0, 1)
    table(["process", "time", "÷ the first", "peak", "held-out loss"], rows)
    return ratios


def against_gpboost(bench: Bench, ours: Contender, log: Path, solver: str, bound: float) -> None:
    if not importlib.util.find_spec("gpboost"):
        compare(bench, bench.race(ours), [model_loss(ours, log)])
        bench.not_run(f"{log.name}: GPBoost")
        return
    train, test = (f"{path}.parquet" for path in workloads.cells(log))
    out = bench.folder / "gpboost.json"
    command = [sys.executable, PEERS / "gpboost_fit.py", solver, train, out, test]
    peer = Contender(f"GPBoost ({solver}), {log.name}", command, out, bench.peer_limit)
    ours, peer = bench.race(ours, peer)
    mine, theirs = model_loss(ours, log), peer_loss(peer, Path(test))
    _, ratio = compare(bench, [ours, peer], [mine, theirs])
    bench.at_least(f"{log.name}: GPBoost ÷ local engine", ratio, bound)
    if theirs is not None:
        bench.at_most(f"{log.name}: held-out loss ÷ GPBoost's", mine / theirs, SAME_LOSS)


def pyramid(bench: Bench) -> None:
    """The paper's log, against GPBoost."""
    against_gpboost(bench, bench.fit("local"), bench.log(), "cholesky", 10)
    (ours,) = bench.race(bench.fit("local"))
    bench.at_most("local engine's peak at scale 1, GB", ours.peak, 1.5)


def covariates(bench: Bench) -> None:
    """Two continuous covariates, against GPBoost; and what a factor of 200 values adds."""
    log = bench.log(0.1, "covariates")
    formula = workloads.truth(log)["formula"].replace(" + C(region)", "")
    plain, wide = bench.race(
        bench.fit("local", log, " without region", formula=formula), bench.fit("local", log)
    )
    losses = [model_loss(fit, log) for fit in (plain, wide)]
    _, ratio = compare(bench, [plain, wide], losses)
    bench.at_most("time with C(region) ÷ without", ratio, 2.5)
    bench.at_most("memory with C(region) ÷ without", wide.peak / plain.peak, 1.5)
    bench.at_most("held-out loss with C(region) ÷ without", losses[1] / losses[0], 1)
    against_gpboost(bench, plain, log, "cholesky", 10)


def deep_sparse(bench: Bench) -> None:
    """Six levels with about a row to a leaf: `ep` against `kf`."""
    log = bench.log(1, "deep-sparse")
    fits = bench.race(*(bench.fit("local", log, f", {m}", method=m) for m in ("kf", "ep")))
    losses = [model_loss(fit, log) for fit in fits]
    bench.at_most("deep and sparse: ep ÷ kf", compare(bench, fits, losses)[1], 5)
    bench.at_most("deep and sparse: held-out loss of ep ÷ kf", losses[1] / losses[0], SAME_LOSS)


def audience(bench: Bench) -> None:
    """Crossed users, pages and ads, against GPBoost's iterative solver."""
    log = bench.log(0.1, "audience")
    against_gpboost(bench, bench.fit("local", log), log, "iterative", 15)


def main_effects(bench: Bench) -> None:
    """The pyramid crossed with its pages and its ads, against GPBoost's iterative solver."""
    log = bench.log(0.1, "main-effects")
    against_gpboost(bench, bench.fit("local", log), log, "iterative", 100)


def ratings(bench: Bench) -> None:
    """InstEval, against lmer. The loss is the squared error on a tenth that a second fit lacks."""
    rows, train, test = workloads.ratings(bench.folder)
    ours = Contender("local, InstEval", mlh("fit", rows, "--family=gaussian", "--formula", RATINGS))
    held_out = pd.read_csv(test)
    predicted = mlh_spark.fit(train, RATINGS, "gaussian").predict(held_out).prediction
    mine = float(((held_out.y - predicted) ** 2).mean())
    if not has_r_package("lme4"):
        compare(bench, bench.race(ours), [mine])
        bench.not_run("InstEval: lmer")
        return
    out, lmer = bench.folder / "lmer.json", ["Rscript", PEERS / "lmer_ratings.R", RATINGS]
    timed = bench.race(ours, Contender("lmer, InstEval", [*lmer, rows, out], out))
    (second,) = bench.race(Contender("lmer, 90%", [*lmer, train, out, test], out), repeats=1)
    theirs = second.result["squared_error"]
    bench.at_least("InstEval: lmer ÷ local engine", compare(bench, timed, [mine, theirs])[1], 15)
    bench.at_most("InstEval: held-out loss ÷ lmer's", mine / theirs, SAME_LOSS)


def crossed_scaling(bench: Bench) -> None:
    """The crossed audience log with ten times the rows and nodes."""
    logs = [bench.log(scale, "audience") for scale in (0.1, 1)]
    fits = bench.race(*(bench.fit("local", log) for log in logs))
    _, ratio = compare(bench, fits, list(map(model_loss, fits, logs)))
    bench.at_most("audience: scale 1 ÷ scale 0.1", ratio, 14)
    bench.at_most("audience: peak at scale 1, GB", fits[1].peak, 2)


def crossed_spark(bench: Bench) -> None:
    """Three crossed trees on plan `subtrees`, against the local engine."""
    log = bench.log(1, "main-effects")
    fits = bench.race(bench.fit("local", log), bench.fit("subtrees", log))
    losses = [model_loss(fit, log) for fit in fits]
    bench.at_most("main effects: subtrees ÷ local engine", compare(bench, fits, losses)[1], 10)
    bench.at_most("main effects: held-out loss, likewise", losses[1] / losses[0], SAME_LOSS)


def spark_reader(bench: Bench) -> None:
    """Plan `auto` on Spark's own reader, as for HDFS or a table, against Spark's floor."""
    log, options = bench.log(), ["--conf", "spark.mlh.arrowReader=false"]
    auto = bench.fit("auto", where=", Spark's reader", options=options)
    floor, auto = bench.race(
        bench.floor(log), auto, repeats=min(bench.repeats, 2), however_long=True
    )
    _, ratio = compare(bench, [floor, auto], [None, model_loss(auto, log)])
    bench.at_most("plan auto on Spark's reader ÷ floor", ratio, 1.25)


# The quick ones first, and the slowest peer last.
TARGETS = (
    pyramid,
    covariates,
    deep_sparse,
    ratings,
    audience,
    crossed_scaling,
    spark_reader,
    crossed_spark,
    main_effects,
)
