"""`pyspark-client`, which has no JVM, against a Spark Connect server."""

import json
import subprocess

import pandas as pd
import pytest

import mlh_spark as mlh
from tests.system.storage import parts
from tests.system.storage.servers import BUCKET
from tests.system.storage.support import FORMULA, assert_same_scores
from tests.system.test_connect import url  # noqa: F401

pytestmark = pytest.mark.slow


def client(*words, status=0):
    command = [parts.client_python(), "-m", "mlh_spark", *words, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == status, done.stderr[-4000:]
    return json.loads(done.stdout) if done.stdout else done.stderr


def test_fit_and_predict(s3, url, shop, tmp_path):  # noqa: F811
    """The server has no S3 connector, so its tasks read the log with Arrow."""
    from mlh_spark.engines.sources import open_frame

    rows, log = shop.rows(1), f"s3://{BUCKET}/log.csv"
    open_frame(rows).write(log)
    model, out = tmp_path / "model", tmp_path / "scores"
    fit = ["fit", log, "--formula", FORMULA, "--method", "kf", "--plan", "subtrees", "--out", model]
    assert "sc://HOST" in client(*fit, status=2)
    assert client(*fit, "--master", url)["engine"] == "spark"
    client("predict", model, log, "--out", out, "--master", url)
    assert_same_scores(pd.read_parquet(out), mlh.fit(rows, FORMULA, method="kf").predict(rows))
