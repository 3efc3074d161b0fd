"""The benchmark's section on daily retraining."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from benchmarks.bench import Bench, table
from benchmarks.processes import Contender, mlh, submit
from mlh_spark.synthetic.content_match import FORMULA

WINDOW = 22
ENGINES = {
    "local engine": None,
    "Spark, Arrow's reader": [],
    "Spark, its own reader": ["--conf", "spark.mlh.arrowReader=false"],
}


@dataclass
class FromYesterday(Contender):
    """A run that starts from a copy of yesterday's registry, with or without its daily counts."""

    yesterday: Path = Path()
    registry: Path = Path()
    cold: bool = False

    def run(self) -> None:
        shutil.rmtree(self.registry, ignore_errors=True)
        left_out = shutil.ignore_patterns("daily-counts") if self.cold else None
        shutil.copytree(self.yesterday, self.registry, ignore=left_out)
        super().run()


def retraining(bench: Bench, scale: float = 1) -> None:
    """The next day's retraining on a 22-day window, with and without the daily counts."""
    log, folder = bench.log(scale) / "train", bench.folder / "registries"
    *_, before, last = sorted(path.name.removeprefix("date=") for path in log.glob("date=*"))
    yesterday, today = folder / "yesterday", folder / "today"
    common = ["--data", log, "--formula", FORMULA, "--window-days", WINDOW]
    shutil.rmtree(folder, ignore_errors=True)
    Contender(
        "first run", mlh("retrain", *common, "--registry", yesterday, "--as-of", before)
    ).run()

    rows, arguments = [], [*common, "--registry", today, "--as-of", last]
    for engine, options in ENGINES.items():
        command = mlh("retrain", *arguments)
        if options is not None:
            command = submit("jobs/retrain.py", *arguments, "--json", options=options)
        places = {"yesterday": yesterday, "registry": today}
        cold, warm = bench.race(
            FromYesterday(f"retrain, {engine}, cold", command, cold=True, **places),
            FromYesterday(f"retrain, {engine}, next day", command, **places),
        )
        ratio, read = warm.seconds / cold.seconds, len(warm.result["daily_counts"]["read"])
        rows.append([engine, cold.time_text, warm.time_text, f"{ratio:.2f}", read])
        losses = [run.result["metrics"]["constant"]["loss"] for run in (cold, warm)]
        bench.at_most(f"retrain, {engine}: days read on the next day", read, 1)
        gap = abs(losses[1] / losses[0] - 1)
        bench.at_most(f"retrain, {engine}: difference from a cold run's loss", gap, 1e-7)
        if options:
            bench.at_most(f"retrain, {engine}: next day ÷ cold run", ratio, 0.7)
    table(["engine", "cold run", "next day", "÷ cold", "days read"], rows)
    counts, whole = _megabytes(yesterday / "daily-counts"), _megabytes(log)
    print(f"The counts take {counts:.1f} MB, beside a log of {whole:.1f} MB.\n")


def _megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 2**20
