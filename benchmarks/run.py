"""The benchmark: whole processes against each other, as Markdown tables.

    python -m benchmarks.run [SECTION ...] [--repeats 3] [--folder build/bench]

It exits with status 1 if a ratio misses its bound. Run it with nothing else on the machine.
"""

import argparse
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import mlh_spark
from benchmarks import workloads
from benchmarks.bench import FLOOR, PEERS, Bench, table, times
from benchmarks.bootstrap import correction
from benchmarks.cluster import standalone_cluster, submit_settings
from benchmarks.encoder import encoder
from benchmarks.processes import ROOT, Contender, has_r_package, mlh, submit
from benchmarks.retraining import retraining
from benchmarks.serving import serving
from benchmarks.shrink import shrink
from benchmarks.sizing import sizing
from mlh_spark.synthetic.content_match import INTERCEPT, SD
from mlh_spark.synthetic.log import POSITION_EFFECTS


def estimates(contender: Contender) -> np.ndarray:
    """The coefficients, then the sd from the top down."""
    result = contender.result
    if "levels" not in result:
        return np.array(result["fixed"] + result["sd"])
    sd = [value for level in result["levels"] for value in level["sd"]]
    return np.array([row["estimate"] for row in result["fixed"]] + sd)


def error(contender: Contender) -> str:
    known = {"fixed": [INTERCEPT, *POSITION_EFFECTS[1:]], "sd": SD}
    return f"{np.abs(estimates(contender) - [*known['fixed'], *known['sd']]).max():.3f}"


def peers(bench: Bench) -> None:
    """The local engine on the raw log, against each peer on the collapsed cells."""
    train, test = workloads.cells(bench.log())
    csv, out = [path.with_suffix(".csv") for path in (train, test)], bench.folder / "gpboost.json"
    gpboost = [sys.executable, PEERS / "gpboost_fit.py", f"{train}.parquet", out, f"{test}.parquet"]
    offered = [
        (Contender("GPBoost", gpboost, out, bench.peer_limit), importlib.util.find_spec("gpboost")),
        (bench.r_peer("lme4", "glmer", *csv), has_r_package("lme4")),
        (bench.r_peer("glmmTMB", "glmmTMB", *csv), has_r_package("glmmTMB")),
    ]
    ours, *others = bench.race(bench.fit("local"), *(peer for peer, there in offered if there))

    held_out = pd.read_parquet(f"{test}.parquet")
    ours.result["rates"] = mlh_spark.load(bench.model(ours.name)).predict(held_out).prediction
    rows = []
    for one in (ours, *others):
        rows.append(
            [one.name, one.time_text, f"{one.seconds / ours.seconds:.1f}", f"{one.peak:.2f} GB"]
        )
        if one.stopped:
            rows[-1] += ["", ""]
            continue
        rate, misses = np.asarray(one.result["rates"]), held_out.trials - held_out.clicks
        loss = -(held_out.clicks @ np.log(rate) + misses @ np.log1p(-rate)) / held_out.trials.sum()
        rows[-1] += [error(one), f"{loss:.6f}"]
    rows += [[peer.name, "not run", "", "", "", ""] for peer, there in offered if not there]
    table(["fit", "median", "÷ ours", "peak", "largest error", "held-out loss"], rows)
    if others:
        fastest = min(peer.seconds for peer in others)
        bench.at_least("fastest peer ÷ local engine", fastest / ours.seconds, 4)
    bench.at_most("local engine's peak at scale 1, GB", ours.peak, 1.5)


def plans(bench: Bench) -> None:
    """Each plan through spark-submit, against Spark's floor."""
    bounds = {"auto": 1.4, "subtrees": 2.5, "levels": 8}
    own_reader = ["--conf", "spark.mlh.arrowReader=false"]  # as for HDFS, or a table
    fits = [
        *map(bench.fit, bounds),
        bench.fit("auto", where=", Spark's reader", options=own_reader),
    ]
    floor, local, *fits = bench.race(bench.floor(bench.log()), bench.fit("local"), *fits)
    times([floor, *fits], floor)
    for (plan, bound), fit in zip(bounds.items(), fits, strict=False):
        bench.at_most(f"plan {plan} ÷ floor", fit.seconds / floor.seconds, bound)
    gap = max(np.abs(estimates(fit) - estimates(local)).max() for fit in fits)
    bench.at_most("largest difference of a plan's estimates from the local engine's", gap, 1e-4)


def scoring(bench: Bench) -> None:
    """Scoring the training rows on Spark, against reading and writing them."""
    (fit,) = bench.race(bench.fit("local"))
    rows, out = bench.log() / "train", bench.folder / "scores"
    score = ["jobs/score.py", bench.model(fit.name), rows, "--out", out, "--overwrite"]
    own_reader = ["--conf", "spark.mlh.arrowReader=false"]
    copy, scored, by_spark = bench.race(
        Contender("read and write", submit(FLOOR, "copy", rows, out)),
        Contender("score", submit(*score)),
        Contender("score, Spark's reader", submit(*score, options=own_reader)),
    )
    times([copy, scored, by_spark], copy)
    bench.at_most("scoring ÷ reading and writing", scored.seconds / copy.seconds, 1.7)


def scaling(bench: Bench) -> None:
    """Ten times the rows and nodes."""
    for plan in ("local", "subtrees"):
        small, large = bench.race(bench.fit(plan), bench.fit(plan, bench.log(10)))
        times([small, large], small)
        bench.at_most(f"{plan}: scale 10 ÷ scale 1", large.seconds / small.seconds, 12)
        if plan == "local":
            bench.at_most("local engine's peak at scale 10, GB", large.peak, 8)


def shapes(bench: Bench) -> None:
    """What a hot subtree and a depth of seven cost."""
    formula = f"click ~ C(position) + (1 | {'/'.join(f'k{depth}' for depth in range(1, 8))})"
    deep = Contender(
        "local, depth 7", mlh("fit", workloads.deep(bench.folder), "--formula", formula)
    )
    hot = bench.log(hot_share=0.7)
    local = bench.race(bench.fit("local"), bench.fit("local", hot), deep)
    times(local, local[0])
    for plan in ("subtrees", "levels"):
        even, uneven = bench.race(bench.fit(plan), bench.fit(plan, hot))
        times([even, uneven], even)
        gap = np.abs(estimates(uneven) - estimates(local[1])).max()
        bench.at_most(f"hot subtree: {plan}'s largest difference from the local engine", gap, 1e-4)


def gaussian(bench: Bench) -> None:
    """REML on 100,000 leaves, beside lmer."""
    data = workloads.growth(bench.folder)
    for peer, terms in (("lmer", "1"), ("lmer-slopes", "x")):
        arguments = ["--family", "gaussian", "--formula", f"y ~ x + ({terms} | level1/level2)"]
        ours = Contender(f"local, ({terms} \\| a/b)", mlh("fit", data, *arguments))
        if not has_r_package("lme4"):
            times(bench.race(ours), ours)
            print("lmer: not run\n")
            continue
        ours, lmer = bench.race(ours, bench.r_peer(f"lmer, ({terms} \\| a/b)", peer, data))
        times([ours, lmer], ours)
        if not lmer.stopped:
            gap = np.abs(estimates(ours) - estimates(lmer)).max()
            print(f"The estimates differ by at most {gap:.1e}.\n")
        if terms == "x":
            bench.at_least("lmer ÷ local engine, with slopes", lmer.seconds / ours.seconds, 5)


def cluster(bench: Bench) -> None:
    """Scale 10 on a standalone master and two workers, with a 2 GB driver heap."""
    with standalone_cluster(worker_memory="6g") as master:
        options = [*submit_settings(), "--driver-memory", "2g", "--executor-memory", "6g"]
        spark = {"where": ", cluster", "master": master, "options": options}
        fits = bench.race(
            *(bench.fit(plan, bench.log(10), **spark) for plan in ("subtrees", "levels"))
        )
    rows = [[fit.name, fit.time_text, fit.result["converged"], error(fit)] for fit in fits]
    table(["process", "time", "converged", "largest error"], rows)


ORDER = (
    peers,
    plans,
    scoring,
    serving,
    retraining,
    scaling,
    gaussian,
    correction,
    shrink,
    encoder,
    shapes,
    sizing,
    cluster,
)
SECTIONS: dict[str, Callable[[Bench], None]] = {section.__name__: section for section in ORDER}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="of each process under a minute")
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "bench")
    parser.add_argument(
        "--peer-limit", type=float, default=600, help="seconds before it is stopped"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.folder.resolve(), arguments.repeats, arguments.peer_limit)
    for name in arguments.sections or SECTIONS:
        print(f"## {SECTIONS[name].__doc__}\n", flush=True)
        SECTIONS[name](bench)
    rows = [
        [what, f"{v:.3g}", bound, "yes" if held else "NO"] for what, v, bound, held in bench.bounds
    ]
    table(["measure", "found", "bound", "holds"], rows)
    return int(not all(held for *_, held in bench.bounds))


if __name__ == "__main__":
    sys.exit(main())
