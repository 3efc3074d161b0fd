"""`make test-storage`. Each module starts the servers that it needs, since it may stop them."""

import json
import os

import pytest

from mlh_spark.cli.main import main
from tests.ops.conftest import Shop
from tests.system.storage.servers import KEY, S3, Hdfs, running


@pytest.fixture(scope="module", autouse=True)
def variables():
    """No test may find real credentials or a real endpoint."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in {
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": KEY,
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",  # for short lives
        }.items():
            patch.setenv(name, value)
        yield patch


@pytest.fixture(scope="module")
def hdfs(variables, tmp_path_factory):
    with running(Hdfs, tmp_path_factory.mktemp("hdfs")) as servers:
        variables.setenv("HADOOP_CONF_DIR", str(servers.conf))
        yield servers


@pytest.fixture(scope="module")
def s3(variables, tmp_path_factory):
    with running(S3, tmp_path_factory.mktemp("s3")) as server:
        variables.setenv("AWS_ENDPOINT_URL", server.endpoint)
        yield server


@pytest.fixture
def shop(tmp_path, capsys):
    return Shop(tmp_path, capsys)


@pytest.fixture
def command(capsys):
    """Run `mlh`, check its exit status, and return its JSON result or else its error."""

    def run(*words, status=0):
        found = main([*map(str, words), "--json"])
        out, err = capsys.readouterr()
        assert found == status, err
        return json.loads(out) if out else err

    return run
