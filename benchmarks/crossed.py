"""How right crossed fits are, on the synthetic logs whose truth is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

import mlh_spark
from benchmarks.bench import Bench, table
from benchmarks.held_out import log_loss, model_loss
from benchmarks.processes import Contender
from benchmarks.targets import compare
from mlh_spark.engines.local.threads import usable_cores
from mlh_spark.synthetic.audience import AudienceLog

SEEDS = 20
MANY_NODES = 1_000
FIXED = "click ~ C(position) + "
PYRAMID, SIDES = (
    "(1 | page1:ad1/page2:ad2/page3:ad3)",
    "(1 | page1/page2/page3) + (1 | ad1/ad2/ad3)",
)
CHOICES = {
    "audience": {
        "users alone": "(1 | user)",
        "the pyramid": "(1 | site:advertiser/page:campaign/ad)",
        "crossed": "(1 | user) + (1 | site/page) + (1 | advertiser/campaign/ad)",
    },
    "main-effects": {"the pyramid": PYRAMID, "crossed": SIDES, "both": f"{PYRAMID} + {SIDES}"},
    "pyramid": {"the pyramid": PYRAMID, "crossed": SIDES, "both": f"{PYRAMID} + {SIDES}"},
}


def calibration(bench: Bench) -> None:
    """Crossed fits at scale 1, against the test day's true rates."""
    for log in (bench.log(1, kind) for kind in ("audience", "main-effects")):
        (fit,) = bench.race(bench.fit("local", log))
        scores = mlh_spark.load(fit.out).predict(pd.read_parquet(log / "test"))
        ratio = scores.prediction.mean() / scores.true_rate.mean()
        covered = scores.true_rate.between(scores.lower, scores.upper).mean()
        print(f"{log.name}: predicted ÷ true is {ratio:.4f}; the intervals hold {covered:.2%}.\n")
        bench.at_least(f"{log.name}: converged", fit.result["converged"], 1)
        bench.at_most(f"{log.name}: predicted ÷ true, from 1", abs(ratio - 1), 0.02)
        bench.at_most(
            f"{log.name}: the 95% intervals' coverage, from 0.95", abs(covered - 0.95), 0.02
        )


def recovery(bench: Bench) -> None:
    """The mean sds over 20 seeds of the audience log at scale 0.1."""
    summaries = []
    for seed in range(SEEDS):
        log = AudienceLog(0.1 * bench.size, seed)
        rows = pa.concat_tables(rows for part, _, rows in log.days() if part == "train")
        summaries.append(mlh_spark.fit(rows, log.truth()["formula"]).summary())
    sds = np.array([[level["sd"][0] for level in each["levels"]] for each in summaries])
    errors, lines = sds.std(axis=0, ddof=1) / np.sqrt(SEEDS), []
    columns = summaries[0]["levels"], log.truth()["sd"], sds.mean(axis=0), errors
    for level, true, mean, error in zip(*columns, strict=True):
        lines.append([level["name"], level["nodes"], true, f"{mean:.4f}", f"{error:.4f}"])
        if level["nodes"] > MANY_NODES:
            bound = round(max(0.02 * true, 2 * error), 4)
            bench.at_most(f"mean sd of {level['name']}, from the truth", abs(mean - true), bound)
    table(["level", "nodes", "true sd", "mean", "its standard error"], lines)
    bench.at_least("seeds that converged", sum(each["converged"] for each in summaries), SEEDS)


def cross_or_pyramid(bench: Bench) -> None:
    """The test day's log loss of crossed trees and of the pyramid, at scale 0.1."""
    lines = []
    for kind, choices in CHOICES.items():
        log = bench.log(0.1, kind)
        test = pd.read_parquet(log / "test")
        lines.append([kind, "the true rates", f"{log_loss(test.click, 1.0, test.true_rate):.5f}"])
        for name, terms in choices.items():
            rates = mlh_spark.fit(log / "train", FIXED + terms).predict(test).prediction
            lines.append([kind, name, f"{log_loss(test.click, 1.0, rates):.5f}"])
    table(["log", "model", "held-out loss"], lines)


def crossed_sizing(bench: Bench) -> None:
    """The audience log on plan `subtrees`, and an estimate for 10 billion rows."""
    logs = [bench.log(scale, "audience") for scale in (1, 0.1)]
    local, large = bench.race(bench.fit("local", logs[0]), bench.fit("subtrees", logs[0]))
    compare(bench, [local, large], [model_loss(fit, logs[0]) for fit in (local, large)])
    gap = np.abs(_estimates(large) - _estimates(local)).max()
    bench.at_most("audience: largest difference of subtrees from the local engine", gap, 1e-3)
    (small,) = bench.race(bench.fit("subtrees", logs[1]))
    passes = [_passes(fit.out) for fit in (small, large)]
    cores, rows = usable_cores(), large.result["rows"] - small.result["rows"]
    row = cores * (large.seconds - small.seconds * passes[1] / passes[0]) / rows
    print(
        f"Scale 0.1 takes {small.seconds:.0f} s and {passes[0]} passes, and scale 1 {passes[1]} "
        f"passes. A row costs {row * 1e6:.0f} µs of a core, so 10 billion cost "
        f"{row * 1e10 / 3600:.0f} core-hours.\n"
    )


def _estimates(fit: Contender) -> np.ndarray:
    sds = [sd for level in fit.result["levels"] for sd in level["sd"]]
    return np.array([row["estimate"] for row in fit.result["fixed"]] + sds)


def _passes(model: Path) -> int:
    return mlh_spark.load(model).fitted.diagnostics["passes"]


CROSSED = (calibration, recovery, cross_or_pyramid, crossed_sizing)
