"""The measures of `evaluate`, from statistics of Arrow tables that can be merged in any order.

`outcomes` scores the distinct rows of the data. An outcome is some number of equal units: the
successes of a row, its failures, or the repeats of a count or a measurement.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.arrays.histogram import Histogram
from mlh_spark.core.draws import multinomial_split, salted
from mlh_spark.core.hashing import hash_rows, mix
from mlh_spark.io.options import Conventions
from mlh_spark.model.baseline import Baseline
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.losses import forecasts
from mlh_spark.model.row_hashes import observation_hashes
from mlh_spark.model.scoring import Find

BINS = 2**16  # for all the data; its random parts share twice as many
LEAST_BINS = 2**9  # for one random part
CURVE_GROUPS = 10


class ScoredOutcomes(NamedTuple):
    units: np.ndarray  # a whole number
    unit_weight: np.ndarray  # 1, unless the weights are fractions
    response: np.ndarray  # of one unit
    prediction: np.ndarray
    loss: np.ndarray  # of one unit
    offset: np.ndarray
    identity: np.ndarray  # a hash of all that the model read in the row


OUTCOMES = pa.schema(
    [(name, pa.int64() if name == "identity" else pa.float64()) for name in ScoredOutcomes._fields]
)


def outcomes(fitted: Fitted, conventions: Conventions, tally: pa.Table, find: Find) -> pa.Table:
    seen = fitted.encoding.observe(tally, conventions, "drop")
    if not len(seen.response):
        return OUTCOMES.empty_table()
    row, response, amount = np.arange(len(seen.response)), seen.response, seen.weight
    if fitted.family.support == "proportion":
        amounts = np.array([seen.trials - seen.response, seen.response]) * seen.weight
        success, row = np.nonzero(amounts > 0)
        response, amount = success.astype(float), amounts[success, row]
    count = seen.count[row]
    units = count * np.maximum(np.rint(amount / count), 1)
    prediction, variance = (values[row] for values in forecasts(fitted, seen, find))
    columns = ScoredOutcomes(
        units=units,
        unit_weight=amount / units,
        response=response,
        prediction=prediction,
        loss=fitted.family.log_loss(response, 1.0, prediction, variance),
        offset=seen.design.offset[seen.design.pattern[row]],
        identity=mix(observation_hashes(seen)[row] ^ hash_rows(response[:, None])).view(np.int64),
    )
    return pa.Table.from_arrays(list(map(to_arrow, columns)), schema=OUTCOMES)


class MetricSums(NamedTuple):
    """Weighted sums over units."""

    weight: float
    observed: float
    predicted: float
    loss: float
    squares: float  # of the errors
    clipped: float  # the weight of the predictions that are at the end of their range


@dataclass(frozen=True)
class Statistics:
    sums: MetricSums
    histogram: Histogram  # of weight, observed and predicted, in the order of the predictions
    baseline: np.ndarray  # see `Baseline.losses`

    @staticmethod
    def of(fitted: Fitted, baseline: Baseline, some: ScoredOutcomes, bins: int) -> "Statistics":
        family, response, prediction = fitted.family, some.response, some.prediction
        weight = some.units * some.unit_weight
        ordered = np.array([weight, weight * response, weight * prediction])
        errors = some.loss, (response - prediction) ** 2, family.at_limit(prediction)
        sums = [*ordered.sum(axis=1), *(weight @ each for each in errors)]
        with np.errstate(divide="ignore"):  # a rate of exactly 0 or 1 keeps its place in the order
            order = family.link(prediction)
        losses = baseline.losses(response, some.offset, weight)
        return Statistics(MetricSums(*map(float, sums)), Histogram.of(order, ordered, bins), losses)

    def merge(self, other: "Statistics") -> "Statistics":
        sums = MetricSums(*(a + b for a, b in zip(self.sums, other.sums, strict=True)))
        return Statistics(
            sums, self.histogram.merge(other.histogram), self.baseline + other.baseline
        )

    def measures(self, fitted: Fitted, baseline: Baseline) -> dict[str, float | None]:
        """None stands for a measure that the family or the data does not define."""
        sums, support = self.sums, fitted.family.support
        auc, auc_error = _auc(self.histogram) if support == "proportion" else (None, None)
        measures = {
            "weight": sums.weight,
            "log_loss": sums.loss / sums.weight,
            "baseline_log_loss": baseline.best_loss(self.baseline / sums.weight),
            "auc": auc,
            "auc_error": auc_error,
            "calibration": sums.predicted / sums.observed if sums.observed else None,
        }
        if support == "real":
            measures["rmse"] = math.sqrt(sums.squares / sums.weight)
            measures["baseline_rmse"] = math.sqrt(self.baseline[0] / sums.weight)
        return measures

    def curve(self) -> list[dict[str, Any]]:
        """The mean prediction and response in groups of about equal weight, lowest first."""
        groups = self.histogram.quantile_sums(CURVE_GROUPS).T.tolist()
        return [{"weight": w, "predicted": p / w, "observed": o / w} for w, o, p in groups]


def table_statistics(
    fitted: Fitted, baseline: Baseline, splits: int, seed: int, table: pa.Table
) -> list[Statistics]:
    """Of all the outcomes in a table, and then of their share in each random part."""
    whole = ScoredOutcomes(*(to_numpy(column.combine_chunks()) for column in table.columns))
    found = [Statistics.of(fitted, baseline, whole, BINS)]
    if splits:
        for rows, units in multinomial_split(
            whole.units, salted(whole.identity.view(np.uint64), seed), splits
        ):
            part = ScoredOutcomes(*(column[rows] for column in whole))._replace(units=units)
            found.append(Statistics.of(fitted, baseline, part, max(2 * BINS // splits, LEAST_BINS)))
    return found


def merge_statistics(first: list[Statistics], second: list[Statistics]) -> list[Statistics]:
    return [one.merge(other) for one, other in zip(first, second, strict=True)]


def _auc(histogram: Histogram) -> tuple[float, float] | tuple[None, None]:
    """The AUC, with ties counted as half, and the most that binning can have moved it."""
    weight, successes, _ = histogram.sums
    failures = np.maximum(weight - successes, 0)
    pairs = successes.sum() * failures.sum()
    if not pairs:
        return None, None
    tied = float(successes @ failures / pairs)
    return float(successes @ np.cumsum(failures) / pairs) - tied / 2, tied / 2 * bool(
        histogram.shift
    )
