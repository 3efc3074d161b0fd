"""A real HDFS and an S3 server, on loopback."""

import re
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

from benchmarks.cluster import HOST, START_SECONDS, free_ports, process_group
from tests.system.storage import parts

BUCKET = "clicks"
KEY = "testing"


class Server:
    def __init__(self, stack, command, log):
        self.log = log
        output = stack.enter_context(log.open("wb"))
        self._process = stack.enter_context(process_group(command, stdout=output, stderr=output))

    def wait_for(self, ready):
        deadline = time.monotonic() + START_SECONDS
        while not ready():
            assert self._process.poll() is None, self.log.read_text()[-3000:]
            assert time.monotonic() < deadline, self.log.read_text()[-3000:]
            time.sleep(0.2)

    def stop(self):
        self._process.kill()
        self._process.wait()


class Hdfs:
    """A NameNode and a DataNode. Clients find them with `HADOOP_CONF_DIR` set to `conf`."""

    def __init__(self, stack, folder):
        name, name_page, data, data_page, data_calls = (f"{HOST}:{p}" for p in free_ports(5))
        self.uri, self.conf = f"hdfs://{name}", folder / "conf"
        for page in "hdfs", "datanode", "static":  # the servers need these, though empty
            (self.conf / "webapps" / page).mkdir(parents=True)
        core = {"fs.defaultFS": self.uri, "hadoop.tmp.dir": folder / "tmp"}
        core["ipc.client.connect.max.retries"] = 0
        site = {
            "dfs.replication": 1,
            "dfs.webhdfs.enabled": "false",
            "dfs.namenode.http-address": name_page,
            "dfs.namenode.datanode.registration.ip-hostname-check": "false",
            "dfs.datanode.address": data,
            "dfs.datanode.http.address": data_page,
            "dfs.datanode.ipc.address": data_calls,
            "dfs.datanode.hostname": HOST,
            "dfs.client.retry.window.base": 20,
            "dfs.client.block.write.locateFollowingBlock.initial.delay.ms": 20,
        }
        _write_settings(self.conf / "core-site.xml", core)
        _write_settings(self.conf / "hdfs-site.xml", site)
        (logging := folder / "log4j.properties").write_text(
            "log4j.rootLogger=INFO,out\nlog4j.appender.out=org.apache.log4j.ConsoleAppender\n"
            "log4j.appender.out.layout=org.apache.log4j.SimpleLayout\n"
        )
        java = ["java", "-Xmx400m", f"-Dlog4j.configuration={logging.as_uri()}"]
        java += ["-cp", f"{self.conf}:{parts.hdfs_jars()}"]
        name_node = [*java, "org.apache.hadoop.hdfs.server.namenode.NameNode"]
        data_node = [*java, "org.apache.hadoop.hdfs.server.datanode.DataNode"]
        subprocess.run([*name_node, "-format", "-force"], check=True, capture_output=True)
        self.name_node = Server(stack, name_node, folder / "name.log")
        self.data_node = Server(stack, data_node, folder / "data.log")
        self.name_node.wait_for(lambda: "processReport" in self.name_node.log.read_text())


class S3(Server):
    """moto's server, with one bucket."""

    def __init__(self, stack, folder):
        import boto3

        (port,) = free_ports(1)
        super().__init__(stack, [parts.moto(), "-H", HOST, "-p", str(port)], folder / "s3.log")
        self.wait_for(lambda: _listening(port))
        self.endpoint = f"http://{HOST}:{port}"
        keys = {"aws_access_key_id": KEY, "aws_secret_access_key": KEY, "region_name": "us-east-1"}
        boto3.client("s3", endpoint_url=self.endpoint, **keys).create_bucket(Bucket=BUCKET)

    @property
    def spark_settings(self):
        own = {
            "endpoint": self.endpoint,
            "access.key": KEY,
            "secret.key": KEY,
            "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
            "path.style.access": "true",
            "connection.ssl.enabled": "false",
            "attempts.maximum": 1,
            "retry.limit": 1,
            "retry.interval": "20ms",
            # Hadoop 3.4 gave these defaults units, which hadoop-aws 3.3 cannot read.
            "threads.keepalivetime": 60,
            "connection.establish.timeout": 30_000,
            "connection.timeout": 200_000,
            "multipart.purge.age": 86_400,
        }
        settings = {f"spark.hadoop.fs.s3a.{key}": str(value) for key, value in own.items()}
        return settings | {"spark.driver.extraClassPath": parts.s3a_jars()}

    @contextmanager
    def requests(self):
        """Yield a list, which afterwards holds the requests made in the block."""
        start, made = self.log.stat().st_size, []
        yield made
        text = self.log.read_bytes()[start:].decode()
        made += re.findall(r"(?:GET|HEAD|PUT|POST|DELETE) \S+", text)


@contextmanager
def running(kind, folder):
    with ExitStack() as stack:
        yield kind(stack, folder)


def _write_settings(path, settings):
    entries = "".join(
        f"<property><name>{name}</name><value>{value}</value></property>"
        for name, value in settings.items()
    )
    path.write_text(f"<configuration>{entries}</configuration>")


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0
