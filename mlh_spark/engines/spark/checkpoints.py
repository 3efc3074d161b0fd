"""Sites that are kept between passes as local checkpoints, and go with a lost executor."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from pyspark.sql import DataFrame

from mlh_spark.core.convergence import SweepRequest
from mlh_spark.engines.spark.session import is_connect

T = TypeVar("T")

log = logging.getLogger(__name__)

MAX_LOSSES = 5  # of executors in one evaluation


def surviving(request: SweepRequest, work: Callable[[SweepRequest], T]) -> T:
    """Do the work, from a cold start again if a checkpoint is lost."""
    for _ in range(MAX_LOSSES):
        try:
            return work(request)
        except Exception as error:
            if "Checkpoint block" not in str(error):
                raise
            log.warning("an executor was lost with its sites; making them again")
            request = replace(request, restart=True)
    return work(request)


def drop(checkpoint: DataFrame) -> None:
    """Free a checkpoint now. Spark Connect does so itself when the frame is collected."""
    if not is_connect(checkpoint.sparkSession):  # `RDD.unpersist` would log a warning for each
        rdd = checkpoint._jdf.queryExecution().logical().rdd()
        rdd.context().unpersistRDD(rdd.id(), False)
