"""A table in Spark's catalog, whose partitions can be chosen as a folder's can."""

from collections.abc import Collection

from pyspark.sql import Column

from mlh_spark.engines.spark.bridge import quoted
from mlh_spark.engines.spark.frame import SparkFrame


class CatalogTable(SparkFrame):
    def __init__(self, frame: SparkFrame, table: str) -> None:
        super().__init__(frame.df, frame.conventions, frame.notes)
        columns = self.spark.catalog.listColumns(table)
        self._partitioned_by = {column.name.lower() for column in columns if column.isPartition}

    def partition_values(self, name: str) -> list[str] | None:
        if name.lower() not in self._partitioned_by:
            return None
        return sorted(row[0] for row in self.df.select(_text(name)).distinct().dropna().collect())

    def keep_partitions(self, name: str, values: Collection[str]) -> SparkFrame:
        return self._derive(self.df.where(_text(name).isin(list(values))))


def _text(name: str) -> Column:
    return quoted(name).cast("string")
