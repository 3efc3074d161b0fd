"""Files and catalog tables as frames on Spark."""

from collections.abc import Collection, Sequence
from functools import cached_property, reduce

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from mlh_spark.data.files.fileset import FileSet, Part
from mlh_spark.data.files.listing import is_hidden
from mlh_spark.data.files.parquet import Parquet
from mlh_spark.data.frame import Conventions
from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.engines.spark.scan_parquet import scan_parquet
from mlh_spark.engines.spark.scan_text import TextScan
from mlh_spark.errors import InputError


def read_table(spark: SparkSession, name: str) -> DataFrame:
    try:
        df = spark.read.table(name)
        _ = df.schema  # Spark Connect looks the table up only now
    except AnalysisException as error:
        raise InputError(f"cannot read the table {name!r}: {str(error).splitlines()[0]}") from None
    return df


class SparkFiles(SparkFrame):
    """Files, which stay unopened until their columns or rows are needed."""

    def __init__(self, spark: SparkSession, files: FileSet, origin: SparkFrame | None = None):
        self._spark = spark
        self._files = files
        self._origin = origin
        self._kept = False

    @cached_property
    def df(self) -> DataFrame:
        return self._read(self._files.survey.schema)

    @property
    def spark(self) -> SparkSession:
        return self._spark

    @cached_property
    def schema(self) -> pa.Schema:
        return (
            bridge.arrow_schema(self.df.schema) if self._is_parquet else self._files.survey.schema
        )

    @property
    def conventions(self) -> Conventions:
        return self._files.survey.conventions

    @property
    def notes(self) -> Sequence[str]:
        return self._files.survey.notes

    @property
    def inputs(self) -> Sequence[str]:
        if self._origin is not None:
            return self._origin.inputs
        return [self._files.store.resolve(file.path) for file in self._files.files]

    def partition_values(self, name: str) -> list[str] | None:
        return self._files.partition_values(name)

    def keep_partitions(self, name: str, values: Collection[str]) -> SparkFrame:
        return SparkFiles(self._spark, self._files.keep_partitions(name, values), self)

    def select(self, names: Sequence[str]) -> SparkFrame:
        fields = self._files.fields(names)
        if self._is_parquet or not names:
            return super().select(names)
        return self._derive(self._read(fields))

    @property
    def _is_parquet(self) -> bool:
        return isinstance(self._files.survey.parts[0].layout, Parquet)

    def _read(self, schema: pa.Schema) -> DataFrame:
        if self._is_parquet:
            frames = list(scan_parquet(self._spark, self._parts, schema))
        else:
            frames = list(self._text.scan(schema))
        return reduce(lambda above, below: above.union(below), frames)

    @cached_property
    def _text(self) -> TextScan:
        return TextScan(self._spark, self._parts)

    @cached_property
    def _parts(self) -> dict[str, Part]:
        """By the URI that Spark knows each file under."""
        parts = {}
        for part in self._files.survey.parts:
            name = part.file.path.rpartition("/")[2]
            uri = self._files.store.resolve(part.file.path, follow_links=False)
            if is_hidden(name):
                raise InputError(
                    f"Spark passes over names such as {name!r}; rename {part.file.path} "
                    "or use --engine local"
                )
            parts[uri] = part
        return parts
