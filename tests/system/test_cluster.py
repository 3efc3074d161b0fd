"""Training on a real master and two workers, one of whose executors is killed."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from benchmarks.cluster import environment, process_group, spark_submit, standalone_cluster

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
FORMULA = "y ~ x + (1 | site/page)"
JOB_SECONDS = 1500


def processes():
    """Each live process's parent and command, by its id."""
    listing = subprocess.check_output(["ps", "-eww", "-o", "pid=,ppid=,stat=,args="], text=True)
    rows = (line.split(None, 3) for line in listing.splitlines())
    return {int(pid): (int(up), args) for pid, up, state, args in rows if state[0] != "Z"}


def descendants(word):
    """The processes below this one whose command holds a word."""
    table, found, parents = processes(), [], {os.getpid()}
    while parents := {pid for pid, (parent, _) in table.items() if parent in parents}:
        found += [pid for pid in parents if word in table[pid][1]]
    return found


@pytest.fixture(scope="module")
def master():
    others = set(descendants("spark"))
    with standalone_cluster(worker_memory="1g") as url:
        yield url
        started = set(descendants("spark")) - others
    assert len(started) >= 3
    assert not started & processes().keys()


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    page = np.repeat(np.arange(200), 4)
    x = rng.normal(size=len(page))
    effects = rng.normal(size=40)[page // 5] + 0.7 * rng.normal(size=200)[page]
    y = 2 + 0.5 * x + effects + rng.normal(size=len(page))
    return pd.DataFrame({"site": page // 5, "page": page % 5, "x": x, "y": y})


def events(folder, kind):
    text = "".join(log.read_text() for log in (folder / "events").glob("app-*"))
    return text.count(f'"Event":"SparkListener{kind}"')


def train(master, folder, rows, plan, kill_after_jobs=None):
    """Submit the installed package from outside the checkout, and return the saved model."""
    (folder / "events").mkdir(parents=True)
    rows.to_parquet(folder / "rows.parquet")
    settings = {
        "eventLog.enabled": "true",
        "eventLog.dir": (folder / "events").as_uri(),
        "eventLog.compress": "false",
        "eventLog.rolling.enabled": "false",
        "sql.shuffle.partitions": 2,
    }
    command = [*spark_submit(master), *(f"--conf=spark.{k}={v}" for k, v in settings.items())]
    command += [str(ROOT / "jobs" / "train.py"), "rows.parquet", "--formula", FORMULA]
    command += ["--family", "gaussian", "--plan", plan, "--out", "model", "--json"]
    paths = [path for path in os.environ["PYTHONPATH"].split(os.pathsep) if path != str(ROOT)]
    variables = environment() | {"PYTHONPATH": os.pathsep.join(paths)}
    deadline = time.monotonic() + JOB_SECONDS
    with (
        open(folder / "out", "w") as out,
        open(folder / "err", "w") as err,
        process_group(command, cwd=folder, env=variables, stdout=out, stderr=err) as job,
    ):
        if kill_after_jobs is not None:
            while events(folder, "JobEnd") < kill_after_jobs:
                assert job.poll() is None, (folder / "err").read_text()[-5000:]
                assert time.monotonic() < deadline
                time.sleep(0.2)
            os.kill(descendants("CoarseGrainedExecutorBackend")[0], signal.SIGKILL)
        assert job.wait(deadline - time.monotonic()) == 0, (folder / "err").read_text()[-5000:]
    summary = json.loads((folder / "out").read_text())
    assert (summary["plan"], summary["converged"]) == (plan, True)
    return mlh.load(folder / "model")


def estimates(model, rows):
    summary = model.summary()
    fixed = [row[key] for row in summary["fixed"] for key in ("estimate", "std_error")]
    spreads = [summary["residual_sd"], *(level["sd"][0] for level in summary["levels"])]
    return [*fixed, *spreads, summary["log_likelihood"], *model.predict(rows)["prediction"]]


@pytest.mark.parametrize("plan", ["levels", "subtrees"])
def test_a_lost_executor_changes_no_estimate(plan, master, rows, tmp_path):
    calm, rough = tmp_path / "calm", tmp_path / "rough"
    undisturbed = estimates(train(master, calm, rows, plan), rows)
    disturbed = estimates(train(master, rough, rows, plan, events(calm, "JobEnd") // 2), rows)

    assert events(calm, "ExecutorAdded") == 2
    assert events(rough, "ExecutorRemoved") > events(calm, "ExecutorRemoved")
    assert disturbed == pytest.approx(undisturbed, abs=1e-8)
    local = estimates(mlh.fit(rows, FORMULA, "gaussian"), rows)
    assert undisturbed == pytest.approx(local, abs=1e-4)
