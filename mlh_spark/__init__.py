"""Multi-level hierarchical models, on Spark or a laptop."""

from importlib import import_module
from typing import Any

from mlh_spark.errors import InputError

__version__ = "0.1.0"

# Imported on first use, so that executors and `mlh --help` load only what they need.
_HOMES: dict[str, str] = {}

__all__ = ["InputError"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
