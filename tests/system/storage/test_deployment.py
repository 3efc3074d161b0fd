"""The commands of docs/deployment.md and conf/, on a standalone worker with a disk of its own.

Only their addresses are changed: the master, and the folder /opt/mlh.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from datetime import date, timedelta
from pathlib import Path

import pandas as pd
import pytest

import mlh_spark as mlh
from benchmarks.cluster import HOST, environment, standalone_cluster
from mlh_spark.cli.main import main
from tests.system.storage import parts
from tests.system.storage.support import FORMULA, ROOT

pytestmark = pytest.mark.slow

SECONDS = 1500


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """What /opt/mlh holds, with a log."""
    folder = tmp_path_factory.mktemp("opt")
    for name in "conf", "jobs":
        shutil.copytree(ROOT / name, folder / name)
    (folder / "venv").symlink_to(sys.prefix)
    (folder / "private").mkdir()
    assert main(["simulate", str(folder / "logs"), "--scale", "0.001"]) == 0
    return folder


@pytest.fixture(scope="module")
def master(home, variables):
    """The worker has a tmpfs over `private`, and its Python lacks this package."""
    python = home / "bare-python"
    python.write_text(
        f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH:{sysconfig.get_path("purelib")}" '
        f'exec {sys.executable} -S "$@"\n'
    )
    python.chmod(0o755)
    mount = f'mount -t tmpfs none {home / "private"} && unset PYTHONPATH && exec "$@"'
    prefix = ["unshare", "-m", *(["-r"] if os.geteuid() else []), "sh", "-c", mount, "sh"]
    (defaults := home / "cluster-conf" / "spark-defaults.conf").parent.mkdir()
    defaults.write_text(
        f"spark.driver.host {HOST}\nspark.driver.bindAddress {HOST}\nspark.ui.enabled false\n"
        f"spark.pyspark.python {python}\nspark.pyspark.driver.python {sys.executable}\n"
    )
    variables.setenv("SPARK_CONF_DIR", str(defaults.parent))
    with standalone_cluster("6g", workers=1, cores=4, worker_prefix=prefix) as url:
        yield url


def addressed(text, home, master="yarn"):
    return text.replace("--master yarn", f"--master {master}").replace("/opt/mlh", str(home))


def shell(command, home, **variables):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-c", command],
        cwd=home,
        env=environment() | {"PATH": path} | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=SECONDS,
    )
    assert done.returncode == 0, done.stdout[-6000:]
    return done.stdout


def test_the_cluster_example_keeps_the_clusters_settings(hdfs, master, home):
    jars = f"$HADOOP_CONF_DIR:{parts.hdfs_jars()}"
    files = f'java -cp "{jars}" org.apache.hadoop.fs.FsShell'
    (stage := home / "stage" / "logs").mkdir(parents=True)
    shutil.copytree(home / "logs" / "train", stage / "impressions")
    mlh.fit("tests/data/Pastes.csv", "strength ~ (1 | batch)", "gaussian").save(
        stage.with_name("models") / "first"
    )
    shell(f"{files} -put stage/logs stage/models /", home)

    example = re.search(r"#   (spark-submit.*\n#.*)", (home / "conf/cluster.toml").read_text())[1]
    output = shell(addressed(example.replace("\n#", "\n"), home, master) + " --overwrite", home)
    assert output.count("lack mlh-spark's C kernels") == 1  # so spark-defaults.conf was obeyed
    shell(f"{files} -get /models/first fetched", home)
    assert mlh.load(home / "fetched").summary()["engine"] == "spark"


def test_executors_with_their_own_disks(master, home, shop, variables):
    variables.delenv("HADOOP_CONF_DIR", raising=False)
    private, rows = home / "private", shop.rows(1)
    (model := mlh.fit(rows, FORMULA)).save(private / "model")
    rows.to_parquet(private / "scores")
    shutil.copytree(shop.logs, private / "logs")
    (private / "many").mkdir()
    for part in range(33):
        rows[:1].to_parquet(private / "many" / f"{part}.parquet")

    job = Path(__file__).with_name("private_disk_job.py")
    settings = "--executor-cores 1 --total-executor-cores 1 -c spark.sql.shuffle.partitions=1"
    settings += " -c spark.task.maxFailures=1 -c spark.default.parallelism=1"
    arguments = f"{shop.logs} {private} '{FORMULA}'"
    output = shell(f"spark-submit --master {master} {settings} {job} {arguments}", home)
    said = json.loads((private / "said.json").read_text())
    assert said.pop("rows scored") == 9 * len(rows)
    assert {name: text for name, text in said.items() if "do not share" not in text} == {}
    assert output.count("lack mlh-spark's C kernels") == 1
    assert mlh.load(private / "model").summary() == model.summary()
    assert pd.read_parquet(private / "scores").equals(rows)
    assert sorted(os.listdir(private)) == ["logs", "many", "model", "said.json", "scores"]


def test_the_airflow_example_for_a_past_date(master, home, command, tmp_path):
    (tmp_path / "dags").mkdir()
    example = addressed((home / "conf/airflow_dag.py").read_text(), home, master)
    (tmp_path / "dags" / "retrain.py").write_text(example)
    settings = {"AIRFLOW_HOME": str(tmp_path), "AIRFLOW__CORE__LOAD_EXAMPLES": "false"}
    airflow = parts.airflow()
    shell(f"{airflow} db migrate", home, **settings)
    output = shell(f"{airflow} dags test retrain_click_model 2026-01-23", home, **settings)
    assert (home / "models" / "ctr").exists(), output[-6000:]
    (version,) = command("versions", home / "models" / "ctr")["versions"]
    assert (version["status"], version["window"]["as_of"]) == ("current", "2026-01-23")


def test_the_crontab_line(home, command, tmp_path):
    for name in "conf", "venv":
        (tmp_path / name).symlink_to(home / name)
    for age, folder in enumerate(sorted((home / "logs" / "train").glob("date=*"))[::-1], 1):
        shutil.copytree(folder, tmp_path / f"logs/train/date={date.today() - timedelta(age)}")
    *_, path, line = addressed((home / "conf/crontab").read_text(), tmp_path).splitlines()
    shell(line.split(maxsplit=5)[5], Path.home(), PATH=path.removeprefix("PATH="))
    (version,) = command("versions", tmp_path / "models" / "ctr")["versions"]
    assert version["status"] == "current"
