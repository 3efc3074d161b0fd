"""Finding or starting the Spark session."""

import atexit
import logging
import os
import re
import shutil
import sys
import tempfile
import threading
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from weakref import WeakSet

import pyspark
from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

import mlh_spark
from mlh_spark.engines.machine import usable_memory
from mlh_spark.engines.spark.java import check_java
from mlh_spark.errors import InputError

log = logging.getLogger(__name__)

_PACKAGE = Path(mlh_spark.__file__).parent
_LOGGING = Path(__file__).with_name("log4j2.properties")
_shipped: WeakSet[SparkSession] = WeakSet()
_settings_lock = threading.RLock()


def get_session(master: str | None = None) -> SparkSession:
    """The running or spark-submit session if there is one; else a new one, by default local."""
    spark = running_session()
    if spark is not None or under_spark_submit():
        spark = spark or _submitted_session()
        if master and not is_connect(spark) and master != spark.sparkContext.master:
            log.warning("using the session on %s, not %s", spark.sparkContext.master, master)
    elif remote := _remote(master):
        try:
            spark = SparkSession.builder.remote(remote).getOrCreate()
        except ImportError as error:
            raise InputError(
                f"Spark Connect needs `pip install 'pyspark[connect]'`: {error}"
            ) from None
    else:
        spark = _new_session(master)
    ship_package(spark)
    return spark


def under_spark_submit() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def is_connect(spark: SparkSession) -> bool:
    return type(spark).__module__.startswith("pyspark.sql.connect")


def slots(spark: SparkSession) -> int:
    """How many tasks run at once; a guess under Spark Connect, which does not tell."""
    if not is_connect(spark):
        return spark.sparkContext.defaultParallelism
    threads = re.match(r"local\[(\d+)", spark.conf.get("spark.master", None) or "")
    default = spark.conf.get("spark.default.parallelism", None)
    return int(default or (threads[1] if threads else 8))


@contextmanager
def setting(spark: SparkSession, key: str, value: str) -> Iterator[None]:
    """Change one of the session's settings for a moment."""
    with _settings_lock:
        before = spark.conf.get(key, None)
        spark.conf.set(key, value)
        try:
            yield
        finally:
            if before is None:
                spark.conf.unset(key)
            else:
                spark.conf.set(key, before)


def ship_package(spark: SparkSession) -> None:
    """Give executors in other processes this very version of the package, once a session."""
    if spark in _shipped:
        return
    if not _PACKAGE.is_dir():  # it came in an archive, through --py-files
        return
    if is_connect(spark):
        spark.addArtifacts(_archive(), pyfile=True)
    elif not _is_local(str(spark.sparkContext.master)):
        spark.sparkContext.addPyFile(_archive())
    _shipped.add(spark)


def has_own_executors(spark: SparkSession) -> bool:
    """Whether tasks may run on other machines, or in another installation of Python."""
    return is_connect(spark) or not _is_local(str(spark.sparkContext.master))


def mark_shipped(spark: SparkSession) -> None:
    """For a copy of a session, whose executors have the package already."""
    _shipped.add(spark)


def running_session() -> SparkSession | None:
    try:
        return SparkSession.active()
    except PySparkRuntimeError:
        return None


def _remote(master: str | None) -> str | None:
    if master is None:
        return os.environ.get("SPARK_REMOTE")
    return master if master.startswith("sc://") else None


def _submitted_session() -> SparkSession:
    """Start the session as spark-submit configured it, and quieten it unless logging was too."""
    pyspark.SparkContext._ensure_initialized()
    given = pyspark.SparkConf()
    builder = SparkSession.builder
    options = given.get("spark.driver.extraJavaOptions") or ""
    own_logging = "log4j" in options or (_conf_folder() / "log4j2.properties").exists()
    if not own_logging and not given.contains("spark.log.level"):
        builder = builder.config("spark.log.level", "WARN")
    if _is_local(given.get("spark.master") or "local"):
        for key, value in _local_settings().items():
            if not given.contains(key):
                builder = builder.config(key, value)
    return builder.getOrCreate()


def _new_session(master: str | None) -> SparkSession:
    if not hasattr(pyspark, "SparkContext"):
        raise InputError(
            "pyspark-client cannot start Spark; name a Spark Connect server with --master "
            "sc://HOST or SPARK_REMOTE, or install pyspark"
        )
    check_java()
    given = _given_settings()
    chosen = master or given.get("spark.master") or "local[*]"
    if not re.fullmatch(r"local(-cluster)?(\[.+\])?|yarn|\w+://.+", chosen):
        raise InputError(
            f"{chosen!r} is not a Spark master; write local[*], spark://HOST:PORT, yarn or sc://HOST"
        )
    defaults = {
        "spark.app.name": "mlh",
        "spark.master": chosen,
        "spark.driver.memory": f"{_driver_megabytes()}m",
        "spark.driver.maxResultSize": f"{_driver_megabytes() // 2}m",
        "spark.ui.showConsoleProgress": "false",
    }
    if not (_conf_folder() / "log4j2.properties").exists():
        defaults["spark.driver.defaultJavaOptions"] = (
            f"-Dlog4j2.configurationFile={_LOGGING.as_uri()}"
        )
    if _is_local(chosen):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        defaults |= _local_settings() | {"spark.ui.enabled": "false"}
    if "spark.pyspark.python" not in given:
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("PYSPARK_DRIVER_PYTHON", sys.executable)
    settings = {key: value for key, value in defaults.items() if key not in given}
    if master:
        settings["spark.master"] = master
    log.info("starting Spark on %s", chosen)
    with _stdout_to_stderr():  # the JVM inherits it
        return SparkSession.builder.config(map=dict(settings)).getOrCreate()


def _is_local(master: str) -> bool:
    return master == "local" or master.startswith("local[")


def _local_settings() -> dict[str, str]:
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
    }
    if _PACKAGE.parent.name not in ("site-packages", "dist-packages"):  # perhaps not installed
        settings["spark.executorEnv.PYTHONPATH"] = str(_PACKAGE.parent)
    return settings


def _conf_folder() -> Path:
    home = os.environ.get("SPARK_HOME") or Path(pyspark.__file__).parent
    return Path(os.environ.get("SPARK_CONF_DIR") or Path(home, "conf"))


def _given_settings() -> dict[str, str]:
    """What the user has set in Spark's own places, which our defaults must not override."""
    file = _conf_folder() / "spark-defaults.conf"
    text = file.read_text(errors="replace") if file.exists() else ""
    given = dict(re.findall(r"(?m)^\s*(spark\.[\w.]+)[\s=:]+(\S+)", text))
    if "MASTER" in os.environ:
        given.setdefault("spark.master", os.environ["MASTER"])
    arguments = os.environ.get("PYSPARK_SUBMIT_ARGS", "")
    arguments = re.sub(r"--master[ =]", "spark.master=", arguments)
    arguments = re.sub(r"--driver-memory[ =]", "spark.driver.memory=", arguments)
    return given | dict(re.findall(r"""(spark\.[\w.]+)=["']?([^\s"']+)""", arguments))


def _driver_megabytes() -> int:
    """A third of the machine's or container's memory, from 1 to 16 GB; Python needs the rest."""
    return min(max(usable_memory() // 3 >> 20, 1024), 16384)


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    sys.stdout.flush()
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


@cache
def _archive() -> str:
    folder = tempfile.mkdtemp(prefix="mlh-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = os.path.join(folder, f"mlh_spark-{mlh_spark.__version__}.zip")
    with zipfile.ZipFile(path, "w", strict_timestamps=False) as archive:
        for file in sorted(_PACKAGE.rglob("*")):
            if file.is_file() and file.suffix != ".pyc":
                archive.write(file, file.relative_to(_PACKAGE.parent))
    return path
