"""Timing whole processes against each other, in one run."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parent.parent
MEASURE = ROOT / "benchmarks" / "measure.py"
BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    "PYSPARK_PYTHON": sys.executable,
    "SPARK_LOCAL_IP": "127.0.0.1",
}
LONG = 15.0  # seconds; a process that takes longer runs only once


@dataclass
class Contender:
    name: str
    command: Sequence[object]
    result_file: Path | None = None  # where it writes JSON, if not to standard output
    limit: float | None = None  # seconds, after which it is stopped
    out: Path | None = None  # the model that it saves, which is deleted before each run
    times: list[float] = field(default_factory=list)
    peak: float = 0.0  # GB, of its largest process
    result: dict = field(default_factory=dict)
    stopped: bool = False

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)

    @property
    def time_text(self) -> str:
        return f"over {self.limit:.0f} s" if self.stopped else f"{self.seconds:.3g} s"

    def run(self) -> None:
        if self.out:
            shutil.rmtree(self.out, ignore_errors=True)
        with tempfile.NamedTemporaryFile("r") as figures:
            measure = [sys.executable, "-S", MEASURE, figures.name, self.limit or 0]
            words = list(map(str, [*measure, *self.command]))
            done = subprocess.run(words, capture_output=True, text=True, env=ENVIRONMENT)
            status, elapsed, peak = map(float, figures.read().split() or (1, 0, 0))
        self.stopped = self.limit is not None and elapsed >= self.limit
        if status and not self.stopped:
            raise RuntimeError(f"{self.name} failed:\n{done.stderr[-3000:]}")
        text = self.result_file.read_text() if self.result_file and not status else done.stdout
        self.result = json.loads(text) if text.startswith("{") else {}
        self.times.append(elapsed - self.result.get("untimed", 0))
        self.peak = max(self.peak, peak / 2**30)
        print(f"{self.name}: {self.times[-1]:.2f} s", file=sys.stderr, flush=True)


def race(contenders: Sequence[Contender], repeats: int, however_long: bool = False) -> None:
    """Run them in turn, so that a drift in the machine's speed touches all alike."""
    for _ in range(repeats):
        for contender in contenders:
            if however_long or not contender.times or contender.seconds < LONG:
                contender.run()


def mlh(*arguments: object) -> list[object]:
    return [BIN / "mlh", *arguments, "--json"]


def submit(
    script: str, *arguments: object, master: str = "local[*]", options: Sequence[str] = ()
) -> list[object]:
    """All Spark contenders get the same settings; `options` come last and so override them."""
    partitions = f"spark.sql.shuffle.partitions={4 * (os.cpu_count() or 1)}"
    settings = ["--driver-memory", "8g", "--conf", partitions, "--conf", "spark.ui.enabled=false"]
    return [
        BIN / "spark-submit",
        "--master",
        master,
        *settings,
        *options,
        ROOT / script,
        *arguments,
    ]


def has_r_package(name: str) -> bool:
    try:
        check = ["Rscript", "-e", f"quit(status = !requireNamespace('{name}', quietly = TRUE))"]
        return subprocess.run(check, capture_output=True).returncode == 0
    except FileNotFoundError:
        return False
