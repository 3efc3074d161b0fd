"""Bad input or an outage that an executor met, as the one message that the user should see."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

import pyspark

from mlh_spark.errors import InputError, NotShared, StorageError
from mlh_spark.io.outages import changed_meanwhile
from mlh_spark.io.store import is_remote, local_path
from mlh_spark.messages import with_flags

# These log a failed task's stack trace, which the job's exception carries anyway.
_TASK_LOGGERS = (
    "org.apache.spark.executor.Executor",
    "org.apache.spark.scheduler.TaskSetManager",
    "org.apache.spark.storage.BlockManager",
    "org.apache.spark.util.Utils",
    "org.apache.spark.sql.execution.python",
    "org.apache.spark.sql.execution.datasources.FileFormatWriter",
)
_RAISED = re.compile(
    rf"^{re.escape(InputError.__module__)}\."
    r"(InputError|NotShared|StorageError|ChangedMeanwhile): (.*?)"
    r"\s*(?:\n\s+at [\w.$/]+\(|\n SQLSTATE: |\n\nJVM |\Z)",
    re.MULTILINE | re.DOTALL,
)
_UNREADABLE = re.compile(r"Encountered error while reading file (\S+?)\.(?:\s|$)")
_DAMAGE = re.compile(
    r"ParquetDecodingException|not a Parquet file|PageHeader|EOFException|ZipException"
    r"|ChecksumException|FAILED_TO_UNCOMPRESS|Unexpected end of|invalid \w+ (?:code|type|length)"
)
_VANISHED = re.compile(r"(.*) was removed or replaced while")
_NOT_FOUND = re.compile(
    r"while reading file (\S+?)\. File does not exist|Path does not exist: (.+?)\.?(?: SQLSTATE|$)"
    r"|FileNotFoundException: (?:File (.+) does not exist|(?:File does not exist|No such file or "
    r"directory): (.+))",
    re.MULTILINE,
)
_NO_FOLDER = re.compile(r"Mkdirs failed to create (file:.*?)/\.[^/]*\.new-")
_OUTAGE = re.compile(
    r"(?:BlockMissing|SafeMode|Standby|Retriable|SdkClient|AWSClientIO|AWSServiceIO|AWSStatus500"
    r"|AWSServiceThrottled|AWSNoResponse|AWSApiCallTimeout|RemoteFileChanged)Exception: .*"
    r"|Call From \S+ to \S+ failed on .*|End of File Exception between local host.*"
    r"|DestHost:destPort .*|Unable to execute HTTP request.*|could only be (?:replicated|written).*"
    r"|All datanodes .* are bad|No live nodes contain .*"
)


@contextmanager
def input_errors() -> Iterator[None]:
    """Around Spark actions: bad input raises `InputError`, and an outage `StorageError`."""
    with _task_logs.silenced():
        try:
            yield
        except (InputError, StorageError):
            raise
        except Exception as error:
            cause = _cause(_full_text(error))
            if cause is None:
                raise
            raise cause from None


def not_shared(path: str, evidence: str) -> NotShared:
    """The error for a path on the driver's disk that the executors do not have."""
    return NotShared(
        f"the executors do not share {local_path(path)} with the driver ({evidence}); use a "
        "mount that all of them have, or a URI such as hdfs://"
    )


def missing_file(uri: str) -> Exception:
    """The error for a file that the driver listed and a task did not find."""
    if not is_remote(uri) and os.path.exists(local_path(uri)):
        return not_shared(uri, "it exists here, and a task did not find it")
    return changed_meanwhile(uri if is_remote(uri) else local_path(uri))


def _full_text(error: Exception) -> str:
    stack = getattr(error, "_stackTrace", None) or getattr(error, "stackTrace", None) or ""
    return f"{error}\n\nJVM {stack}"


def _cause(text: str) -> Exception | None:
    if raised := _RAISED.search(text):
        kind, message = raised.groups()
        if kind in ("InputError", "NotShared"):  # the executor worded it for Python
            return (NotShared if kind == "NotShared" else InputError)(with_flags(message))
        vanished = _VANISHED.match(message)
        return missing_file(vanished[1]) if vanished else StorageError(message)
    if "Checkpoint block" in text:  # a lost executor, which plan `levels` recovers from
        return None
    if failed := _OUTAGE.search(text):
        return StorageError(f"the storage is not available ({failed[0][:300]}); retry later")
    if (lost := _NOT_FOUND.search(text)) and "blockmgr-" not in lost[0]:
        return missing_file(unquote(next(filter(None, lost.groups()))))
    if folder := _NO_FOLDER.search(text):
        return not_shared(folder[1], "a task could not write there")
    if (file := _UNREADABLE.search(text)) and _DAMAGE.search(text):
        return InputError(f"{unquote(file[1]).removeprefix('file://')} is damaged or cut short")
    return None


class _TaskLogs:
    """Turns the task loggers off while any thread is inside `silenced`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._added: list[str] = []

    @contextmanager
    def silenced(self) -> Iterator[None]:
        jvm = getattr(getattr(pyspark, "SparkContext", None), "_jvm", None)
        if jvm is None:  # Spark Connect logs on its server
            yield
            return
        with self._lock:
            if not self._users:
                self._turn_off(jvm)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore()

    def _turn_off(self, jvm: Any) -> None:
        """Leaves alone any logger that the user has configured."""
        log4j = jvm.org.apache.logging.log4j
        self._context = log4j.LogManager.getContext(False)
        configuration = self._context.getConfiguration()
        configured = set(configuration.getLoggers())
        self._added = [name for name in _TASK_LOGGERS if name not in configured]
        new_logger, off = log4j.core.config.LoggerConfig, log4j.Level.OFF
        for name in self._added:
            configuration.addLogger(name, new_logger(name, off, True))
        self._context.updateLoggers()

    def _restore(self) -> None:
        configuration = self._context.getConfiguration()
        for name in self._added:
            configuration.removeLogger(name)
        self._context.updateLoggers()


_task_logs = _TaskLogs()
