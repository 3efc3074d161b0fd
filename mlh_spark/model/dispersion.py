"""Whether counts vary more about their means than their family allows.

A Poisson row's *excess* is ((y − μ)² − y) / μ: its squared Pearson residual, less the part that is
linear in y and says nothing of the dispersion (Dean and Lawless, 1989). It has a mean of 0 and a
variance of 2 however small μ is, and so its posterior mean has a mean of 0 too. A binomial row has
the like. The ratio is 1 + the sum of the excesses over the degrees of freedom: the rows less their
leverages, which count the coefficients and the nodes' effects together.
"""

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.arrays.label_hashes import hash_labels
from mlh_spark.core.draws import to_uniform
from mlh_spark.core.family import bounded_exp
from mlh_spark.core.hashing import mix
from mlh_spark.encoding.frozen import source_columns
from mlh_spark.encoding.values import read_labels
from mlh_spark.io.options import Conventions
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import Find, Forecast

SUMS = pa.schema([(name, pa.float64()) for name in ("rows", "df", "excess", "variance", "third")])
SAMPLE_ROWS, SAMPLE_NODES = 100_000, 5_000  # a sample has at least about so many
NOTABLE_RATIO, NOTABLE_P_VALUE = 1.2, 1e-3  # a warning needs both


def sampled_share(fitted: Fitted) -> float:
    """The share of the paths that a fit tests, which keeps the test a small part of its time."""
    return min(max(SAMPLE_ROWS / fitted.rows, SAMPLE_NODES / max(fitted.nodes)), 1.0)


def dispersion_terms(
    fitted: Fitted, conventions: Conventions, share: float, tally: pa.Table, find: Find
) -> pa.Table:
    """The columns of `SUMS`, over a share of the paths, with a row for each run of rows."""
    if share < 1:
        hashes = np.zeros(len(tally), np.uint64)
        for name in source_columns(fitted.encoding.key_columns, tally.schema):
            labels = read_labels(tally[name], conventions)
            hashes = mix(hashes ^ hash_labels(labels.dictionary)[labels.codes])
        tally = tally.filter(to_arrow(to_uniform(hashes) < share))
    step = fitted.encoding.max_patterns(packed=True)
    parts = [tally.slice(start, step) for start in range(0, len(tally), step)]
    sums = np.reshape([_sums(fitted, conventions, part, find) for part in parts], (-1, len(SUMS)))
    return pa.Table.from_arrays([to_arrow(column.copy()) for column in sums.T], schema=SUMS)


def column_sums(table: pa.Table) -> np.ndarray:
    return np.array([to_numpy(column.combine_chunks()).sum() for column in table.columns])


def dispersion_test(fitted: Fitted, sums: np.ndarray) -> dict[str, float | None]:
    """The ratio, its degrees of freedom and the p-value. A family with a shape has no test."""
    from scipy.special import chdtrc

    _, df, excess, variance, third = map(float, sums)
    if df < 1:
        return {"ratio": None, "df": df, "p_value": None}
    scale = third / (4 * variance)  # of the chi-square with the same three cumulants
    freedom = variance / (2 * scale**2)
    tested = fitted.family.shape is None
    chance = float(chdtrc(freedom, max(freedom + excess / scale, 0))) if tested else None
    return {"ratio": max(1 + excess / df, 0.0), "df": df, "p_value": chance}


def dispersion_warnings(fitted: Fitted, test: dict[str, float | None]) -> list[str]:
    ratio, chance = test["ratio"], test["p_value"]
    if ratio is None or chance is None or ratio < NOTABLE_RATIO or chance > NOTABLE_P_VALUE:
        return []
    counts = fitted.family.support == "count"
    return [
        f"the counts are overdispersed: they vary {ratio:.3g} times as much as the "
        f"{fitted.family.name} family allows, so the standard errors and intervals are too small; "
        + ("use --family negbinomial" if counts else "add a level with a group for each row")
    ]


def _sums(fitted: Fitted, conventions: Conventions, tally: pa.Table, find: Find) -> list[float]:
    seen, family = fitted.encoding.observe(tally, conventions, "drop"), fitted.family
    if not len(seen.response):
        return [0.0] * len(SUMS)
    forecast = Forecast.of(fitted, seen.design, find(seen.design))
    events, mean, weight = seen.response, forecast.prediction(), seen.weight
    # The posterior means of exp(η) and exp(−η).
    up, down = (bounded_exp(sign * forecast.centre + forecast.variance / 2) for sign in (1, -1))
    excess, variance = events * (events - 1) * down, seen.trials * family.variance(mean)
    if family.support == "count":
        extra = up / (family.shape or np.inf)
        excess = (excess - 2 * events + np.where(events > 0, up, mean) - extra) / (1 + extra)
        information, pairs = mean / (1 + extra), np.ones(len(mean))
    else:
        failures = seen.trials - events
        excess = (excess - 2 * events * failures + failures * (failures - 1) * up) / seen.trials
        information, pairs = variance, 1 - 1 / seen.trials
        weight = weight * (seen.trials > 1)  # one trial says nothing of the dispersion
    free = 1 - np.minimum(information * forecast.variance, 1)
    # The third cumulant is 8 + 4 / μ, apart from rows so rare that none will have two events.
    third = 8 + 4 * variance**2 / np.maximum(variance, 0.03 / np.sqrt(fitted.rows)) ** 3
    terms = free, excess, 2 * pairs * free, third * pairs * free
    return [seen.count.sum(), *(weight @ each for each in terms)]
