"""The best rows of each group, by a window."""

from collections.abc import Sequence

from pyspark.sql import Window
from pyspark.sql import functions as F

from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.model.ranking import PLACE, sort_columns


def best_on_spark(rows: SparkFrame, per: Sequence[str], top: int, rank: str) -> SparkFrame:
    """As `best_rows`, with the ranks as a column named `rank` instead of `PLACE`."""
    names = rows.schema.names
    column = dict(zip(names, map(F.col, bridge.positions(len(names))), strict=True))
    order = [column[name].asc_nulls_last() for name in sort_columns(rows.schema, per)]
    window = Window.partitionBy(*(column[name] for name in per)).orderBy(*order)
    kept = [name for name in names if name != PLACE]
    best = (
        bridge.by_position(rows.df)
        .select(*(column[name] for name in kept), F.row_number().over(window).alias("rank"))
        .where(F.col("rank") <= top)
        .orderBy(*(column[name].asc_nulls_last() for name in per), "rank")
    )
    return SparkFrame(best.toDF(*kept, rank), rows.conventions, rows.notes, origin=rows)
