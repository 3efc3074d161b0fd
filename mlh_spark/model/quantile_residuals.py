"""Randomised quantile residuals (Dunn and Smyth, 1996) of a bounded sample of rows, for plots.

Each is the normal quantile of the response's place in its fitted distribution, drawn evenly across
the step that a count has there. Under the model they are standard normal in every family.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.core.draws import salted, to_uniform
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.io.options import Conventions
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.row_hashes import observation_hashes
from mlh_spark.model.scoring import Find, Forecast

SAMPLE = 4000
RESIDUALS = pa.schema([("prediction", pa.float64()), ("residual", pa.float64())])
FURTHEST = 1e-15  # a smaller tail is lost to rounding, so residuals end near ±8


def sampling_totals(encoding: Encoding, conventions: Conventions, tally: pa.Table) -> np.ndarray:
    """The usable rows, their weight, and how many have several trials."""
    seen = encoding.observe(tally, conventions, "drop")
    return np.array([seen.count.sum(), seen.weight.sum(), (seen.trials > 1).sum()], float)


@dataclass(frozen=True)
class ResidualSampler:
    fitted: Fitted
    conventions: Conventions
    totals: np.ndarray  # `sampling_totals` of all the data

    def __call__(self, tally: pa.Table, find: Find) -> pa.Table:
        """A row is drawn in proportion to its weight, by a hash of its content."""
        from scipy.special import ndtri

        fitted, (rows, total_weight, grouped) = self.fitted, self.totals
        seen = fitted.encoding.observe(tally, self.conventions, "drop")
        if not len(seen.response):
            return RESIDUALS.empty_table()
        response, trials, weight = seen.response, seen.trials, seen.weight
        if grouped and fitted.encoding.spec.is_binary:  # proportions: every weight is trials
            each = weight / seen.count
            response, trials, weight, total_weight = (
                response * each,
                trials * each,
                seen.count,
                rows,
            )
        hashes = observation_hashes(seen)
        expected = weight * min(rows, SAMPLE) / total_weight
        copies = np.floor(expected + to_uniform(salted(hashes, 0))).astype(int)
        row = np.repeat(np.arange(len(copies)), copies)
        copy = np.arange(len(row)) - np.repeat(np.cumsum(copies) - copies, copies)

        mean = Forecast.of(fitted, seen.design, find(seen.design)).prediction()[row]
        response, trials, variance = response[row], trials[row], fitted.residual_variance or 1.0
        if seen.precision is not None:  # the row is like the mean of that many
            response, trials = response * seen.precision[row], seen.precision[row]
        chance = fitted.family.cdf(response, mean, trials, variance)
        if fitted.family.support in ("count", "proportion"):
            below = np.where(response > 0, fitted.family.cdf(response - 1, mean, trials), 0)
            share = to_uniform(salted(hashes[row] + copy.astype(np.uint64), 1))
            chance = below + share * (chance - below)
        residual = ndtri(np.clip(chance, FURTHEST, 1 - FURTHEST))
        known = np.isfinite(residual)  # fractional trials have no distribution
        columns = [to_arrow(mean[known]), to_arrow(residual[known])]
        return pa.Table.from_arrays(columns, schema=RESIDUALS)
