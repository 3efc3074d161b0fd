"""Bad input that an executor met, as the one message that the user should see."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

from pyspark import SparkContext

from mlh_spark.errors import InputError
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
    rf"^{re.escape(InputError.__module__)}\.InputError: (.*?)"
    r"\s*(?:\n\s+at [\w.$/]+\(|\n SQLSTATE: |\n\nJVM |\Z)",
    re.MULTILINE | re.DOTALL,
)
_UNREADABLE = re.compile(r"Encountered error while reading file (\S+?)\.(?:\s|$)")
_DAMAGE = re.compile(
    r"ParquetDecodingException|not a Parquet file|PageHeader|EOFException|ZipException"
    r"|ChecksumException|FAILED_TO_UNCOMPRESS|Unexpected end of|invalid \w+ (?:code|type|length)"
)


@contextmanager
def input_errors() -> Iterator[None]:
    """Around Spark actions: an executor's `InputError`, or a damaged file, raises `InputError`."""
    with _task_logs.silenced():
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            message = _input_fault(_full_text(error))
            if message is None:
                raise
            raise InputError(message) from None


def _full_text(error: Exception) -> str:
    stack = getattr(error, "_stackTrace", None) or getattr(error, "stackTrace", None) or ""
    return f"{error}\n\nJVM {stack}"


def _input_fault(text: str) -> str | None:
    if raised := _RAISED.search(text):
        return with_flags(raised[1])  # the executor worded it for Python
    if (file := _UNREADABLE.search(text)) and _DAMAGE.search(text):
        return f"{unquote(file[1]).removeprefix('file://')} is damaged or cut short"
    return None


class _TaskLogs:
    """Turns the task loggers off while any thread is inside `silenced`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._added: list[str] = []

    @contextmanager
    def silenced(self) -> Iterator[None]:
        if SparkContext._jvm is None:  # Spark Connect logs on its server
            yield
            return
        with self._lock:
            if not self._users:
                self._turn_off(SparkContext._jvm)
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
