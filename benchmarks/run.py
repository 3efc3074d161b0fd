"""The benchmark: whole processes against each other, as Markdown tables.

    python -m benchmarks.run [SECTION ...] [--repeats 3] [--folder build/bench] [--resume]

The section `targets` stands for those of targets.py. It exits with status 1 if a ratio misses its
bound. Run it with nothing else on the machine.
"""

import argparse
import compileall
import json
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.bench import FLOOR, TIMINGS, Bench, table, times
from benchmarks.bootstrap import correction
from benchmarks.cluster import standalone_cluster, submit_settings
from benchmarks.crossed import CROSSED
from benchmarks.encoder import encoder
from benchmarks.held_out import model_loss, peer_loss
from benchmarks.processes import ROOT, Contender, has_r_package, mlh, submit
from benchmarks.retraining import retraining
from benchmarks.serving import serving
from benchmarks.shrink import shrink
from benchmarks.sizing import sizing
from benchmarks.targets import TARGETS, compare


def estimates(contender: Contender) -> np.ndarray:
    """The coefficients, then the sd from the top down."""
    result = contender.result
    if "levels" not in result:
        return np.array(result["fixed"] + result["sd"])
    sd = [value for level in result["levels"] for value in level["sd"]]
    return np.array([row["estimate"] for row in result["fixed"]] + sd)


def error(contender: Contender, log: Path) -> str:
    known = workloads.truth(log)
    return f"{np.abs(estimates(contender) - [*known['fixed'], *known['sd']]).max():.3f}"


def peers(bench: Bench) -> None:
    """The local engine on the paper's raw log, against the peers in R on its collapsed cells."""
    log, offered = bench.log(), []
    train, test = workloads.cells(log)
    for package, function in (("lme4", "glmer"), ("glmmTMB", "glmmTMB")):
        if has_r_package(package):
            offered.append(bench.r_peer(package, function, f"{train}.csv", f"{test}.csv"))
        else:
            bench.not_run(package)
    ours, *others = bench.race(bench.fit("local"), *offered)
    losses = [model_loss(ours, log), *(peer_loss(one, Path(f"{test}.parquet")) for one in others)]
    _, *ratios = compare(bench, [ours, *others], losses)
    errors = [[one.name, error(one, log)] for one in (ours, *others) if not one.stopped]
    table(["fit", "largest error of an estimate"], errors)
    if ratios:
        bench.at_least("faster peer in R ÷ local engine", min(ratios), 10)


def plans(bench: Bench) -> None:
    """Each plan through spark-submit, against Spark's floor."""
    bounds = {"auto": 1.4, "subtrees": 2.5, "levels": 8}
    fits = list(map(bench.fit, bounds))
    floor, local, *fits = bench.race(bench.floor(bench.log()), bench.fit("local"), *fits)
    times([floor, *fits], floor)
    for (plan, bound), fit in zip(bounds.items(), fits, strict=True):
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
    hot = bench.log(kind="hot")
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
    rows = [
        [fit.name, fit.time_text, fit.result["converged"], error(fit, bench.log(10))]
        for fit in fits
    ]
    table(["process", "time", "converged", "largest error"], rows)


ORDER = (
    *TARGETS,
    *CROSSED,
    scoring,
    plans,
    peers,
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
    parser.add_argument("--repeats", type=int, default=3, help="of each process under 15 s")
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "bench")
    parser.add_argument(
        "--peer-limit", type=float, default=600, help="seconds before it is stopped"
    )
    parser.add_argument("--resume", action="store_true", help="keep the last run's timings")
    parser.add_argument("--size", type=float, default=1, help="of the logs, for a trial run")
    arguments, names = parser.parse_args(), []
    for name in arguments.sections or SECTIONS:
        names += [section.__name__ for section in TARGETS] if name == "targets" else [name]
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(ROOT / "mlh_spark", quiet=1)  # as an installation is
    timings, earlier = arguments.folder / TIMINGS, {}
    if arguments.resume and timings.exists():
        for line in timings.read_text().splitlines():
            earlier |= json.loads(line)
    else:
        timings.unlink(missing_ok=True)
    settings = arguments.repeats, arguments.peer_limit, arguments.size
    bench = Bench(arguments.folder.resolve(), *settings, earlier)
    for name in names:
        print(f"## {SECTIONS[name].__doc__}\n", flush=True)
        try:
            SECTIONS[name](bench)
        except Exception:  # the other sections are still worth their time
            traceback.print_exc()
            bench.at_least(f"section {name} finished", 0, 1)
    rows = [
        [what, f"{v:.4g}", bound, "yes" if held else "NO"] for what, v, bound, held in bench.bounds
    ]
    table(["measure", "found", "bound", "holds"], rows)
    return int(not all(held for *_, held in bench.bounds))


if __name__ == "__main__":
    sys.exit(main())
