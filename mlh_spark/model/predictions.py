"""`predict` as a function of one Arrow table."""

from dataclasses import dataclass

import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import SCORES, Find, Forecast


@dataclass(frozen=True)
class Predictor:
    fitted: Fitted
    conventions: Conventions
    bad_rows: str = "fail"
    prefix: str = ""  # of the added columns' names

    def schema(self, source: pa.Schema) -> pa.Schema:
        self.fitted.encoding.predictor_columns(source)
        added = [field.with_name(self.prefix + field.name) for field in SCORES]
        taken = {name.lower() for name in source.names}  # Spark ignores the case of names
        for field in added:
            if field.name.lower() in taken:
                raise InputError(
                    f"the data already has a column {field.name!r}; rename it, or give the new "
                    "columns a prefix with --prefix"
                )
        return pa.schema([*source, *added])

    def __call__(self, table: pa.Table, find: Find) -> pa.Table:
        design, usable, impossible, _ = self.fitted.encoding.predictors(
            table, self.conventions, self.bad_rows
        )
        scores = Forecast.of(self.fitted, design, find(design)).scores(usable)
        for name, column in zip(SCORES.names, scores, strict=True):
            table = table.append_column(self.prefix + name, column)
        return table.filter(to_arrow(~impossible)) if impossible.any() else table

    def problems(self, table: pa.Table) -> RowProblems:
        return self.fitted.encoding.predictors(table, self.conventions, "drop").problems
