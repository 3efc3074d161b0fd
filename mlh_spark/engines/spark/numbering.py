"""Numbering the rows of a Spark frame within groups."""

from pyspark.sql import Window
from pyspark.sql import functions as F

from mlh_spark.engines.spark.frame import SparkFrame

_PLACE = "__mlh_place"


def number_within(rows: SparkFrame, group: str, name: str) -> SparkFrame:
    """Add a column that counts from 0, in the rows' order, within each value of `group`."""
    placed = rows.df.withColumn(_PLACE, F.monotonically_increasing_id())
    number = F.row_number().over(Window.partitionBy(group).orderBy(_PLACE)) - 1
    numbered = placed.withColumn(name, number.cast("long")).drop(_PLACE)
    return SparkFrame(numbered, rows.conventions, rows.notes, origin=rows)
