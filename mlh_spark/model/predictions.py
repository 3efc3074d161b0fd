"""`predict` as a function of one Arrow table."""

from dataclasses import dataclass
from functools import cached_property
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
from mlh_spark.model.average_category import AverageCategory, FactoredColumns
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import SCORES, Find, Forecast

UNSEEN_CHOICES = ("fail", "average", "null")


@dataclass(frozen=True)
class ScoringOptions:
    """The keywords that every way of scoring shares. `Model.predict` describes them."""

    bad_rows: str = "fail"
    prefix: str = ""  # of the added columns' names
    level: float = 0.95
    unseen: str = "fail"

    def __post_init__(self) -> None:
        check_choice("bad_rows", self.bad_rows)
        if self.unseen not in UNSEEN_CHOICES:
            raise InputError(f"--unseen is one of {', '.join(UNSEEN_CHOICES)}, not {self.unseen!r}")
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
        return self.bad_rows == "drop" or self.unseen != "fail"


@dataclass(frozen=True)
class Predictor:
    fitted: Fitted
    conventions: Conventions
    options: ScoringOptions = ScoringOptions()

    def __post_init__(self) -> None:
        _ = self.average  # an old model may have none, which is better said before any work

    @cached_property
    def average(self) -> AverageCategory | None:
        """What stands in for an unseen category, if anything does."""
        wanted = self.options.unseen == "average" and self.fitted.encoding.factors
        return AverageCategory.of(self.fitted) if wanted else None

    def factored_columns(self) -> tuple[FactoredColumns, FactoredColumns]:
        """The fixed and the random columns, with what an unseen category gets."""
        if self.average:
            return self.average.fixed, self.average.random
        encoding = self.fitted.encoding
        none = {v: np.zeros(len(factor.labels)) for v, factor in encoding.factors.items()}
        fixed, random = encoding.fixed_columns, encoding.hierarchy.columns
        return FactoredColumns.of(fixed, none), FactoredColumns.of(random, none)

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
        return self.fitted.encoding.predictors(
            table, self.conventions, bad_rows, self.options.unseen
        )

    def forecast(self, rows: Predictors, find: Find) -> Forecast:
        matches = find(rows.design)
        forecast = Forecast.of(self.fitted, rows.design, matches)
        if self.average:
            self.average.replace_unseen(forecast, rows, matches)
        return forecast

    def rates(self, forecast: Forecast) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The prediction, and the ends of its interval."""
        deviate = self.options.deviate
        return forecast.prediction(), forecast.quantile(-deviate), forecast.quantile(deviate)

    def scores(self, forecast: Forecast, usable: np.ndarray) -> list[pa.Array]:
        """The columns of `SCORES`. A row that is not usable has only its depth."""
        depth = to_arrow(forecast.depth.astype(np.int32))
        return [*(to_arrow(rate, usable) for rate in self.rates(forecast)), depth]

    def problems(self, table: pa.Table) -> RowProblems:
        return self.read(table, "drop").problems
