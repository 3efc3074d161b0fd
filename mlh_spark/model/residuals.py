"""Residuals of the rows of one Arrow table, as R defines them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.core.family import TINY
from mlh_spark.encoding.observations import Observations
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.io.options import Conventions
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import Find, Forecast

KINDS = ("deviance", "pearson", "response")


@dataclass(frozen=True)
class RowResiduals:
    fitted: Fitted
    conventions: Conventions
    kind: str

    def problems(self, table: pa.Table) -> RowProblems:
        return self.fitted.encoding.read(table, self.conventions).validator.problems

    def __call__(self, table: pa.Table, find: Find) -> pa.Array:
        """A residual for each row; null where a fit would leave the row out."""
        usable = self.fitted.encoding.read(table, self.conventions).validator.usable
        residuals = np.zeros(len(usable))
        if usable.any():
            seen = self.fitted.encoding.observe(table, self.conventions, "drop")
            mean = Forecast.of(self.fitted, seen.design, find(seen.design)).prediction()
            residuals[usable] = self._about(mean, seen)
        return to_arrow(residuals, usable)

    def _about(self, mean: np.ndarray, seen: Observations) -> np.ndarray:
        family, observed = self.fitted.family, seen.response / seen.trials
        error, size = observed - mean, seen.trials * seen.weight
        if seen.precision is not None:
            size = size * seen.precision
        if self.kind == "pearson":
            variance = family.variance(mean)
            if family.support == "positive":  # R leaves out the scale, as for a Gaussian
                variance = variance / family.variance(np.ones(1))
            return error * np.sqrt(size / np.maximum(variance, TINY**0.5))
        if self.kind == "deviance":
            return np.sign(error) * np.sqrt(size * family.unit_deviance(observed, mean))
        return error
