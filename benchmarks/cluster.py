"""A real standalone Spark cluster on this machine, reachable through loopback only."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from pyspark.find_spark_home import _find_spark_home

HOST = "127.0.0.1"
WORKERS = 2
START_SECONDS = 300
STOP_SECONDS = 30


@contextmanager
def standalone_cluster(
    worker_memory: str = "1g",
    workers: int = WORKERS,
    cores: int = 1,
    worker_prefix: Sequence[str] = (),
) -> Iterator[str]:
    """Start a master and its workers, yield the master's URL, and stop them.

    `worker_prefix` is a command that runs each worker, such as `unshare`.
    """
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mlh-cluster-")))
        port, page = free_ports(2)
        url = f"spark://{HOST}:{port}"
        master = ["master.Master", "--port", str(port), "--webui-port", str(page)]
        daemons = [stack.enter_context(_daemon(master, folder / "master"))]
        _wait(lambda: _live_workers(page) is not None, daemons, folder)
        for number in range(workers):
            home = folder / f"worker{number}"
            worker = ["worker.Worker", "--webui-port", "0", "--work-dir", str(home / "work")]
            worker += ["--cores", str(cores), "--memory", worker_memory, url]
            daemons.append(stack.enter_context(_daemon(worker, home, worker_prefix)))
        _wait(lambda: _live_workers(page) == workers, daemons, folder)
        yield url


def spark_submit(master: str) -> list[str]:
    """The start of a command that submits to the cluster. Run it in `environment()`."""
    return [_program("spark-submit"), "--master", master, *submit_settings()]


def submit_settings() -> list[str]:
    """Keep the driver on loopback, and wait for both workers."""
    settings = {
        "spark.driver.host": HOST,
        "spark.driver.bindAddress": HOST,
        "spark.ui.enabled": "false",
        "spark.cores.max": WORKERS,
        "spark.scheduler.minRegisteredResourcesRatio": 1,
        "spark.scheduler.maxRegisteredResourcesWaitingTime": f"{START_SECONDS}s",
    }
    return [f"--conf={key}={value}" for key, value in settings.items()]


def environment() -> dict[str, str]:
    """Spark binds every port, web pages included, to `SPARK_LOCAL_IP`."""
    return os.environ | {
        "SPARK_HOME": _find_spark_home(),
        "SPARK_LOCAL_IP": HOST,
        "SPARK_LOCAL_HOSTNAME": HOST,
        "PYSPARK_PYTHON": sys.executable,
    }


@contextmanager
def process_group(command: list[str], **options: object) -> Iterator[subprocess.Popen]:
    """Run a command, and end it and its children with the block."""
    process = subprocess.Popen(command, start_new_session=True, **options)
    try:
        yield process
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(STOP_SECONDS)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def _daemon(
    arguments: list[str], home: Path, prefix: Sequence[str] = ()
) -> Iterator[subprocess.Popen]:
    home.mkdir()
    role, *flags = arguments
    command = [_program("spark-class"), f"org.apache.spark.deploy.{role}", "--host", HOST, *flags]
    settings = environment() | {
        "SPARK_DAEMON_MEMORY": "256m",
        "SPARK_DAEMON_JAVA_OPTS": "-Dspark.master.rest.enabled=false -XX:TieredStopAtLevel=1",
        "SPARK_LOCAL_DIRS": str(home),
    }
    with (
        open(home / "log", "wb") as log,
        process_group(
            [*prefix, *command], env=settings, cwd=home, stdout=log, stderr=log
        ) as process,
    ):
        yield process


def _program(name: str) -> str:
    return str(Path(_find_spark_home(), "bin", name))


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def _live_workers(page: int) -> int | None:
    """None until the master answers."""
    try:
        with build_opener(ProxyHandler({})).open(
            f"http://{HOST}:{page}/json/", timeout=10
        ) as reply:
            return json.load(reply)["aliveworkers"]
    except (OSError, ValueError):
        return None


def _wait(ready: Callable[[], bool], daemons: list[subprocess.Popen], folder: Path) -> None:
    deadline = time.monotonic() + START_SECONDS
    while not ready():
        if time.monotonic() > deadline or any(daemon.poll() is not None for daemon in daemons):
            logs = "\n".join(log.read_text()[-2000:] for log in sorted(folder.glob("*/log")))
            raise RuntimeError(f"the cluster did not start:\n{logs}")
        time.sleep(0.5)
