"""What the executors' installation lacks."""

import logging
from weakref import WeakSet

from pyspark.sql import SparkSession

from mlh_spark.core.compiled import compiled
from mlh_spark.engines.spark.session import has_own_executors
from mlh_spark.engines.spark.tasks import SparkTasks

log = logging.getLogger(__name__)

_checked: WeakSet[SparkSession] = WeakSet()


def check_executors(spark: SparkSession) -> None:
    """Say once a session if tasks must do without the C kernels."""
    if spark in _checked or not has_own_executors(spark):
        return
    _checked.add(spark)
    if not all(SparkTasks(spark).map(_has_kernels, [("_tilt", "_radix", "_filter")])):
        log.warning(
            "the executors lack mlh-spark's C kernels, so NumPy does their work more slowly; "
            "install mlh-spark itself in the executors' environment, with a C compiler at hand"
        )


def _has_kernels(names: tuple[str, ...]) -> bool:
    return all(compiled(name) is not None for name in names)
