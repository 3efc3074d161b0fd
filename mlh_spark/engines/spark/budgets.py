"""How much may come to the driver, or go to one task. Settings of the session state it."""

import re
from typing import NamedTuple

from pyspark.sql import SparkSession

from mlh_spark.errors import InputError

RESULT_SHARE = 0.8  # of spark.driver.maxResultSize; the rest is for the results' own overhead


class Budget(NamedTuple):
    key: str
    default: str
    to_driver: bool


DRIVER = Budget("spark.mlh.driverBudget", "512m", True)  # the cells of plan `driver`
TASK = Budget("spark.mlh.taskBudget", "64m", False)  # the cells of one task
BROADCAST = Budget("spark.mlh.broadcastBudget", "128m", True)  # a node table sent to every task
CROSSED = Budget("spark.mlh.crossedBudget", "192m", True)  # vectors over the other trees' nodes
ARROW_READER = "spark.mlh.arrowReader"


def budget(spark: SparkSession, which: Budget) -> int:
    size = _size(spark, which.key, which.default)
    return int(min(size, result_limit(spark))) if which.to_driver else max(size, 1)


def arrow_reader(spark: SparkSession) -> bool:
    """Whether tasks may count Parquet files with Arrow, outside the Java heap."""
    text = (spark.conf.get(ARROW_READER, None) or "true").strip().lower()
    if text not in ("true", "false"):
        raise InputError(f"{ARROW_READER} must be true or false, not {text!r}")
    return text == "true"


def result_limit(spark: SparkSession) -> float:
    return RESULT_SHARE * _size(spark, "spark.driver.maxResultSize", "1g") or float("inf")


def megabytes(size: float) -> str:
    return f"{size / 2**20:,.0f} MB" if size >= 10 * 2**20 else f"{size / 2**20:.2g} MB"


def _size(spark: SparkSession, key: str, default: str) -> int:
    text = spark.conf.get(key, None) or default
    size = re.fullmatch(r"(\d+)([kmgtp]?)b?", text.strip().lower())
    if size is None:
        raise InputError(f"{key} must be a size such as 512m or 2g, not {text!r}")
    return int(size[1]) * 1024 ** " kmgtp".index(size[2] or " ")
