"""Fit and predict as a client of a Spark Connect server on loopback."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.cli.main import main
from tests.support import estimates, formula, ragged

pytestmark = pytest.mark.slow

SCORES = ["prediction", "lower", "upper", "depth"]


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    settings = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": 2,
    }
    command = [Path(sys.executable).with_name("spark-submit"), "--master", "local[2]"]
    command += [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    with open(folder / "server.log", "w") as log:
        server = subprocess.Popen(
            [*command, "spark-internal"], cwd=folder, stdout=log, stderr=log, start_new_session=True
        )
    try:
        for _ in range(600):
            with socket.socket() as probe:
                if server.poll() is not None or probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.5)
        assert server.poll() is None, (folder / "server.log").read_text()[-3000:]
        yield f"sc://127.0.0.1:{port}"
    finally:
        os.killpg(server.pid, signal.SIGTERM)
        server.wait()


@pytest.fixture(scope="module")
def client(url):
    from mlh_spark.engines.spark.session import get_session, is_connect

    session = get_session(url)
    assert is_connect(session)
    yield session
    session.stop()


@pytest.mark.parametrize(
    ("plan", "family"), [("driver", "binomial"), ("subtrees", "poisson"), ("levels", "gaussian")]
)
def test_fit_save_and_predict(client, plan, family, tmp_path):
    rows = ragged(1, family, sd=(0.7, 0.5), coarse=0.1).assign(row=lambda rows: rows.index)
    frame, text = client.createDataFrame(rows), formula(family, "(1 | a/b)")
    model, local = mlh.fit(frame, text, family, plan=plan), mlh.fit(rows, text, family)
    np.testing.assert_allclose(estimates(model), estimates(local), atol=1e-4)
    model.save(tmp_path / "model")
    for one in (model, mlh.load(tmp_path / "model")):
        found = one.predict(frame).toPandas().sort_values("row")[SCORES]
        np.testing.assert_allclose(found, local.predict(rows)[SCORES], atol=1e-3)


def test_the_commands(client, url, data, tmp_path):
    herds, model, out = str(data / "cbpp.csv"), str(tmp_path / "model"), str(tmp_path / "out.csv")
    text = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
    assert main(["fit", herds, "--formula", text, "--out", model, "--master", url]) == 0
    assert main(["predict", model, herds, "--out", out, "--master", url]) == 0
    assert mlh.load(model).summary()["engine"] == "spark"
    expected = mlh.fit(herds, text).predict(herds).prediction
    np.testing.assert_allclose(pd.read_csv(out).prediction, expected, atol=1e-5)
