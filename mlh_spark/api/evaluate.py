"""`Model.evaluate` on an engine's frame."""

import logging
from functools import partial
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.core.family import bounded_exp
from mlh_spark.encoding.durations import unit_warnings
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.encoding.specification import check_choice
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions
from mlh_spark.model.baseline import Baseline
from mlh_spark.model.evaluation import Evaluation
from mlh_spark.model.metrics import OUTCOMES, merge_statistics, outcomes, table_statistics

log = logging.getLogger(__name__)

MAX_SPLITS = 1000


class UsableTotals(NamedTuple):
    """How many rows can be used, why the others cannot, and the sums that make a plain rate."""

    rows: int
    problems: RowProblems
    events: float
    exposure: float
    weight: float
    offset: float

    def merge(self, other: "UsableTotals") -> "UsableTotals":
        return UsableTotals(
            self.rows + other.rows,
            self.problems.merge(other.problems),
            self.events + other.events,
            self.exposure + other.exposure,
            self.weight + other.weight,
            self.offset + other.offset,
        )


def evaluate_frame(
    nodes: NodeStore, frame: Frame, splits: int | None, seed: int, bad_rows: str
) -> Evaluation:
    """Equal rows are counted first, so each is scored once and assigned to the parts once."""
    check_choice("bad_rows", bad_rows)
    if splits is not None and not (isinstance(splits, Integral) and 2 <= splits <= MAX_SPLITS):
        raise InputError(f"--splits is a whole number from 2 to {MAX_SPLITS}, not {splits!r}")
    if not isinstance(seed, Integral):
        raise InputError(f"--seed is a whole number, not {seed!r}")
    fitted, conventions = nodes.fitted, frame.conventions
    log.info("reading the rows")
    tally = frame.tally(fitted.encoding.observed_columns(frame.schema))
    try:
        rows, problems, *sums = _check_rows(tally, fitted.encoding, bad_rows)
        baseline = Baseline.of(fitted, *sums)
        log.info("scoring %s rows", f"{rows:,}")
        scored = nodes.map_rows(tally, partial(outcomes, fitted, conventions), OUTCOMES)
        measure = partial(table_statistics, fitted, baseline, int(splits or 0), int(seed))
        statistics = scored.fold(measure, merge_statistics)
    finally:
        tally.release()
    assert statistics is not None
    encoding, warnings = fitted.encoding, [*frame.notes, *problems.warnings()]
    warnings += unit_warnings(encoding.spec.observed_names, frame.schema, encoding.durations)
    return Evaluation(fitted, baseline, rows, statistics, warnings)


def _check_rows(tally: Frame, encoding: Encoding, bad_rows: str) -> UsableTotals:
    found = tally.fold(partial(_usable, encoding, tally.conventions), UsableTotals.merge)
    if found is None:
        raise InputError("the table is empty: it has no rows")
    found.problems.check(bad_rows)
    if not found.rows:
        reasons = found.problems.warnings(outcome="")
        reasons = reasons or [f"column {encoding.spec.weights!r} is always 0"]
        raise InputError(f"no row can be used: {'; '.join(reasons)}")
    return found


def _usable(encoding: Encoding, conventions: Conventions, table: pa.Table) -> UsableTotals:
    seen, problems = encoding.observe_with_problems(table, conventions, "drop")
    offset = seen.design.offset[seen.design.pattern]
    parts = seen.response, bounded_exp(offset), np.ones(len(offset)), offset
    sums = (float(seen.weight @ part) for part in parts)
    return UsableTotals(int(seen.count.sum()), problems, *sums)
