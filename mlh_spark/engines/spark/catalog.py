"""A table of Spark's catalog as a frame."""

from collections.abc import Collection

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from mlh_spark.engines.spark.bridge import quoted
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.errors import InputError
from mlh_spark.io.data_file import partitions_of
from mlh_spark.io.options import Conventions

_SPELLED_ONE_WAY = (T.StringType, T.DateType, T.IntegralType)  # a time depends on the zone


class SparkTable(SparkFrame):
    def __init__(self, spark: SparkSession, name: str, conventions: Conventions) -> None:
        try:
            df = spark.read.table(name)
            self._types = {field.name.lower(): field.dataType for field in df.schema}
        except AnalysisException as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"cannot read the table {name!r}: {cause}") from None
        super().__init__(df, conventions)
        self._name = name
        self._with_nulls: set[str] = set()  # partition columns that were seen to have a null

    def partition_values(self, name: str) -> list[str] | None:
        columns = self.spark.catalog.listColumns(self._name)
        keys = [one.name for one in columns if one.isPartition]
        own = [key for key in keys if key.lower() == name.lower()]
        if not own or not isinstance(self._types[name.lower()], _SPELLED_ONE_WAY):
            return None
        try:
            listed = self.spark.sql("SHOW PARTITIONS IDENTIFIER(:name)", {"name": self._name})
            values = _listed_values(listed, own[0])
        except AnalysisException:  # this kind of table does not list them
            found = self.df.select(quoted(name).cast("string")).distinct()
            values = {row[0] for row in found.collect()}
        if None in values:
            self._with_nulls.add(name)
        return sorted(value for value in values if value is not None)

    def keep_partitions(self, name: str, values: Collection[str]) -> SparkFrame:
        typed = [F.lit(value).cast(self._types[name.lower()]) for value in values]
        notes = list(self.notes)
        if name in self._with_nulls:
            notes.append(
                f"the partition of table {self._name!r} whose {name!r} is null was not read"
            )
        return SparkFrame(self.df.where(quoted(name).isin(*typed)), self.conventions, notes, self)


def _listed_values(listed: DataFrame, name: str) -> set[str | None]:
    """`SHOW PARTITIONS` gives a column of `a=1/b=2`, or on Delta a typed column for each key."""
    if listed.columns == ["partition"]:
        specs = [partitions_of(str(row[0]).split("/")) for row in listed.collect()]
        if all(name in spec for spec in specs):
            return {spec[name] for spec in specs}
    return {row[0] for row in listed.select(quoted(name).cast("string")).collect()}
