"""`predict` as a function of one Arrow table."""

from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.encoding.frozen import Predictors
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.encoding.specification import check_choice
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import SCORES, Find, Forecast


@dataclass(frozen=True)
class ScoringOptions:
    """The keywords that every way of scoring shares. `Model.predict` describes them."""

    bad_rows: str = "fail"
    prefix: str = ""  # of the added columns' names
    level: float = 0.95

    def __post_init__(self) -> None:
        check_choice("bad_rows", self.bad_rows)
        level: object = self.level
        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise InputError(f"--level is a probability between 0 and 1, as 0.95 is, not {level!r}")

    @property
    def deviate(self) -> float:
        """How many standard deviations each end of the interval is from its centre."""
        return -NormalDist().inv_cdf((1 - float(self.level)) / 2)

    @property
    def lenient(self) -> bool:
        """Whether some rows may pass that the defaults refuse, so that they must be counted."""
        return self.bad_rows == "drop"


@dataclass(frozen=True)
class Predictor:
    fitted: Fitted
    conventions: Conventions
    options: ScoringOptions = ScoringOptions()

    def schema(self, source: pa.Schema) -> pa.Schema:
        self.fitted.encoding.predictor_columns(source)
        added = [field.with_name(self.options.prefix + field.name) for field in SCORES]
        taken = {name.lower() for name in source.names}  # Spark ignores the case of names
        for field in added:
            if field.name.lower() in taken:
                raise InputError(
                    f"the data already has a column {field.name!r}; rename it, or give the new "
                    "columns a prefix with --prefix"
                )
        return pa.schema([*source, *added])

    def __call__(self, table: pa.Table, find: Find) -> pa.Table:
        rows = self.read(table, self.options.bad_rows)
        scores = self.scores(self.forecast(rows, find), rows.usable)
        for name, column in zip(SCORES.names, scores, strict=True):
            table = table.append_column(self.options.prefix + name, column)
        return table.filter(to_arrow(~rows.impossible)) if rows.impossible.any() else table

    def read(self, table: pa.Table, bad_rows: str) -> Predictors:
        return self.fitted.encoding.predictors(table, self.conventions, bad_rows)

    def forecast(self, rows: Predictors, find: Find) -> Forecast:
        return Forecast.of(self.fitted, rows.design, find(rows.design))

    def scores(self, forecast: Forecast, usable: np.ndarray) -> list[pa.Array]:
        """The columns of `SCORES`. A row that is not usable has only its depth."""
        deviate = self.options.deviate
        rates = forecast.prediction(), forecast.quantile(-deviate), forecast.quantile(deviate)
        depth = to_arrow(forecast.depth.astype(np.int32))
        return [*(to_arrow(rate, usable) for rate in rates), depth]

    def problems(self, table: pa.Table) -> RowProblems:
        return self.read(table, "drop").problems
