"""Multi-level hierarchical models, on Spark or a laptop.

Begin with `fit`, which returns a `Model`; `load` opens a saved one. `shrink` is for tables with one
row for each group, and `tables` for contingency tables. `mlh_spark.ml` has `pyspark.ml` stages.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mlh_spark.errors import InputError

if TYPE_CHECKING:
    from mlh_spark.api.compare import compare
    from mlh_spark.api.fit import fit
    from mlh_spark.api.model import Model, load
    from mlh_spark.api.registry_scorer import RegistryScorer
    from mlh_spark.api.shrink import shrink
    from mlh_spark.api.tables import tables
    from mlh_spark.io.options import ReadOptions
    from mlh_spark.serving.scorer import RowScore, Scorer

__version__ = "0.2.0"

# Imported on first use, so that executors and `mlh --help` load only what they need.
_MODULES = {
    "compare": "mlh_spark.api.compare",
    "fit": "mlh_spark.api.fit",
    "load": "mlh_spark.api.model",
    "Model": "mlh_spark.api.model",
    "ReadOptions": "mlh_spark.io.options",
    "RegistryScorer": "mlh_spark.api.registry_scorer",
    "RowScore": "mlh_spark.serving.scorer",
    "Scorer": "mlh_spark.serving.scorer",
    "shrink": "mlh_spark.api.shrink",
    "tables": "mlh_spark.api.tables",
}

__all__ = [
    "InputError",
    "Model",
    "ReadOptions",
    "RegistryScorer",
    "RowScore",
    "Scorer",
    "compare",
    "fit",
    "load",
    "shrink",
    "tables",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    """The public names, imported yet or not, for `dir`, `help` and tab completion."""
    return sorted([*__all__, *(name for name in globals() if name.startswith("__"))])
