"""Results go to standard output; progress and warnings to standard error."""

import json
import logging
import math
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from mlh_spark.messages import warn

if TYPE_CHECKING:
    from rich.text import Text

_package_log = logging.getLogger("mlh_spark")


def print_json(result: Mapping[str, Any]) -> None:
    """One object of strict JSON: NaN and infinity become null."""
    print_text(json.dumps(_strict(result), indent=2, allow_nan=False))


def print_text(text: str) -> None:
    for handler in _reporters():
        handler.clear()
    encoding = sys.stdout.encoding or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


def print_warnings(warnings: Iterable[str]) -> None:
    """Show a result's warnings; one that was logged already is not repeated."""
    warn(warnings)


def print_result(result: Mapping[str, Any], text: str, as_json: bool) -> None:
    print_warnings(result.get("warnings", ()))
    if as_json:
        print_json(result)
    else:
        print_text(text)


def be_quiet() -> None:
    """Show warnings, but no progress."""
    _package_log.setLevel(logging.WARNING)


@contextmanager
def reporting() -> Iterator[None]:
    """Show the package's log while a command runs."""
    handler = _LiveReporter() if sys.stderr.isatty() else _Reporter()
    level = _package_log.level
    _package_log.setLevel(logging.INFO)
    _package_log.addHandler(handler)
    try:
        yield
    finally:
        handler.clear()
        _package_log.removeHandler(handler)
        _package_log.setLevel(level)


class _Reporter(logging.Handler):
    """Plain lines, with the seconds since the start."""

    def __init__(self) -> None:
        super().__init__()
        self._start = time.monotonic()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno < logging.WARNING:
            self.progress(message)
        elif message not in self._warned:
            self._warned.add(message)
            self.clear()
            click.echo(f"warning: {message}", err=True)

    def progress(self, message: str) -> None:
        click.echo(self.timed(message), err=True)

    def timed(self, message: str) -> str:
        return f"[{time.monotonic() - self._start:6.1f}s] {message}"

    def clear(self) -> None:
        """Make way for other output."""


class _LiveReporter(_Reporter):
    """On a terminal: a spinner beside the current step, in place of the steps before it."""

    _status: Any = None
    _message = ""

    def progress(self, message: str) -> None:
        from rich.console import Console

        self._message = message
        if self._status is None:
            self._status = Console(stderr=True).status(self)
            self._status.start()

    def __rich__(self) -> "Text":
        """Called for each frame of the spinner, so the clock runs through a long step."""
        from rich.text import Text

        return Text(self.timed(self._message))

    def clear(self) -> None:
        if self._status is not None:
            self._status.stop()
            self._status = None


def _reporters() -> list[_Reporter]:
    return [handler for handler in _package_log.handlers if isinstance(handler, _Reporter)]


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
