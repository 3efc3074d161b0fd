"""Multi-level hierarchical models, on Spark or a laptop."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mlh_spark.errors import InputError

if TYPE_CHECKING:
    from mlh_spark.api.fit import fit
    from mlh_spark.api.model import Model, load
    from mlh_spark.api.shrink import shrink
    from mlh_spark.api.tables import tables
    from mlh_spark.io.options import ReadOptions

__version__ = "0.1.0"

# Imported on first use, so that executors and `mlh --help` load only what they need.
_HOMES = {
    "fit": "mlh_spark.api.fit",
    "load": "mlh_spark.api.model",
    "Model": "mlh_spark.api.model",
    "ReadOptions": "mlh_spark.io.options",
    "shrink": "mlh_spark.api.shrink",
    "tables": "mlh_spark.api.tables",
}

__all__ = ["InputError", "Model", "ReadOptions", "fit", "load", "shrink", "tables"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
