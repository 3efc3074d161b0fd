"""Timing whole processes against each other, in one run."""

import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    "PYSPARK_PYTHON": sys.executable,
    "SPARK_LOCAL_IP": "127.0.0.1",
}
LONG = 60.0  # seconds; a process that takes longer runs only once


@dataclass
class Contender:
    name: str
    command: Sequence[object]
    result_file: Path | None = None  # where it writes JSON, if not to standard output
    limit: float | None = None  # seconds, after which it is stopped
    times: list[float] = field(default_factory=list)
    peak: float = 0.0  # GB, of its largest process
    result: dict = field(default_factory=dict)
    stopped: bool = False

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)

    @property
    def time_text(self) -> str:
        return f"over {self.limit:.0f} s" if self.stopped else f"{self.seconds:.1f} s"

    def run(self) -> None:
        with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
            start = time.perf_counter()
            words = list(map(str, self.command))
            process = subprocess.Popen(words, stdout=out, stderr=err, env=ENVIRONMENT)
            alarm = threading.Timer(self.limit or 86_400, os.kill, (process.pid, signal.SIGKILL))
            alarm.start()
            try:
                _, status, usage = os.wait4(process.pid, 0)
            finally:
                alarm.cancel()
            elapsed, process.returncode = time.perf_counter() - start, status
            self.stopped = self.limit is not None and elapsed >= self.limit
            out.seek(0), err.seek(0)
            if status and not self.stopped:
                raise RuntimeError(f"{self.name} failed:\n{err.read()[-3000:]}")
            text = self.result_file.read_text() if self.result_file and not status else out.read()
        self.result = json.loads(text) if text.startswith("{") else {}
        self.times.append(elapsed - self.result.get("untimed", 0))
        self.peak = max(self.peak, usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20))
        print(f"{self.name}: {self.times[-1]:.1f} s", file=sys.stderr, flush=True)


def race(contenders: Sequence[Contender], repeats: int) -> None:
    """Run them in turn, so that a drift in the machine's speed touches all alike."""
    for _ in range(repeats):
        for contender in contenders:
            if not contender.times or contender.seconds < LONG:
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
