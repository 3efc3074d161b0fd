"""From a frame of raw rows to a forest, on the engine and plan that fit."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.collapse import Collapser, cells_bytes
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.prepare import Prepared, Specification, needed_columns, prepare
from mlh_spark.engines.local.forest import forest_in_memory
from mlh_spark.engines.local.threads import serial_linear_algebra, usable_cores
from mlh_spark.engines.machine import usable_memory
from mlh_spark.engines.sources import engine_name
from mlh_spark.engines.subtrees import Plan, check_trees
from mlh_spark.errors import InputError
from mlh_spark.formula.hierarchy import Trees
from mlh_spark.methods import Method

log = logging.getLogger(__name__)

WORKING_COPIES = 4  # a fit's peak memory, in units of its cells
TASK_BYTES = 64 << 20  # larger cells make shards enough to keep the cores busy on one fit


class Planned(NamedTuple):
    prepared: Prepared
    forest: Plan
    plan: str | None  # None on the local engine
    task_cells: Callable[[], Cells] | None  # fetches all the cells, if they fit one task
    tally: Frame | None = None  # the distinct rows, with their counts


@contextmanager
def planned(
    frame: Frame,
    spec: Specification,
    method: Method,
    plan: str,
    seed: int = 0,
    trees: Trees | None = None,
) -> Iterator[Planned]:
    """Read the rows once, and keep what is made of them until the block ends."""
    columns = needed_columns(spec, frame.schema)
    log.info("counting the rows by cell")
    tally = frame.tally(columns)
    try:
        if engine_name(frame) == "local":
            with serial_linear_algebra():
                result = _plan_locally(tally, spec, method, seed, trees)
        else:
            from mlh_spark.engines.spark.plans.choice import plan_on_spark

            result = Planned(*plan_on_spark(tally, spec, method, plan, seed, trees))
        try:
            # Only the crossed solvers have matrices that are large enough to share out.
            with nullcontext() if result.prepared.encoding.crossed else serial_linear_algebra():
                yield result._replace(tally=result.tally or tally)
        finally:
            result.forest.release()
    finally:
        tally.release()


def _plan_locally(
    tally: Frame, spec: Specification, method: Method, seed: int, trees: Trees | None
) -> Planned:
    prepared = prepare(tally, spec, trees)
    check_trees(method, prepared.encoding)
    needed = WORKING_COPIES * cells_bytes(prepared, tally.count())
    if needed > usable_memory():
        raise InputError(
            f"the rows collapse so little that the fit needs about {needed / 2**30:.0f} GB, more "
            "than this machine has; use --engine spark, or round the continuous covariates"
        )
    cells = Collapser.of(prepared, tally.conventions, seed).gather(tally)
    log.info("%s rows make %s cells", f"{prepared.rows:,}", f"{len(cells):,}")
    room = min(TASK_BYTES, usable_memory() / (2 * WORKING_COPIES * usable_cores()))
    task_cells = (lambda: cells) if cells.nbytes <= room else None
    return Planned(prepared, forest_in_memory(cells, prepared), None, task_cells)
