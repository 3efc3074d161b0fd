"""Choosing a plan by the size of the data.

Two settings of the Spark session state the budgets, in bytes of cells.
"""

import logging
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.data.cells import Cells
from mlh_spark.data.frame import Frame
from mlh_spark.data.prepare import Prepared, Specification, prepare
from mlh_spark.engines.collapse import Collapser, Roots, cells_bytes
from mlh_spark.engines.local.forest import MemoryForest
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.spark.budgets import DRIVER, TASK, budget, megabytes
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.engines.spark.plans.levels import LevelsForest
from mlh_spark.engines.spark.plans.subtrees import SLOTS, SubtreesForest, pack, slot_of
from mlh_spark.engines.spark.session import slots
from mlh_spark.engines.subtrees import Plan
from mlh_spark.errors import InputError
from mlh_spark.methods import Method, method_names

log = logging.getLogger(__name__)

LEAST_TASK_BYTES = 1 << 10


class Sizes(NamedTuple):
    """The bytes of cells by a hash of their top-level node. A cell may count more than once."""

    by_slot: np.ndarray
    no_cells: Cells  # an empty set of the right shapes

    def merge(self, other: "Sizes") -> "Sizes":
        return Sizes(self.by_slot + other.by_slot, self.no_cells)


def plan_on_spark(
    tally: Frame, spec: Specification, method: Method, wanted: str
) -> tuple[Prepared, Plan, str]:
    assert isinstance(tally, SparkFrame)
    driver, task = budget(tally.spark, DRIVER), budget(tally.spark, TASK)
    table = tally.collect(driver) if wanted in ("auto", "driver") else None
    nearest: Frame = tally if table is None else LocalFrame.of(table, tally.conventions)
    prepared = prepare(nearest, spec)
    collapser = Collapser(prepared.encoding, tally.conventions)
    coordinates = Roots.of(prepared).coordinates(prepared.encoding)

    if table is not None and (total := cells_bytes(prepared, len(table))) <= driver:
        _choose(wanted, method, spec, total, 0, driver, task)
        return prepared, MemoryForest(collapser.gather(nearest), coordinates), "driver"
    sizes = tally.fold(partial(_sizes, collapser, coordinates.widths[1]), Sizes.merge)
    assert sizes is not None
    total, largest = int(sizes.by_slot.sum()), int(sizes.by_slot.max())
    plan = _choose(wanted, method, spec, total, largest, driver, task)
    if plan == "driver":
        return prepared, MemoryForest(collapser.gather(nearest), coordinates), plan

    cores = slots(tally.spark)
    buckets = min(cores * -(-total // (cores * task)), -(-total // LEAST_TASK_BYTES))
    if plan == "subtrees":
        return (
            prepared,
            SubtreesForest(tally, collapser, coordinates, pack(sizes.by_slot, buckets)),
            plan,
        )
    spread = min(-(-largest // task), buckets)
    return (
        prepared,
        LevelsForest(tally, collapser, coordinates, sizes.no_cells, buckets, spread),
        plan,
    )


def _sizes(collapser: Collapser, width: int, table: pa.Table) -> Sizes:
    cells = collapser(table)
    counts = np.bincount(slot_of(cells, width), minlength=SLOTS)
    none = cells.take(slice(0, 0))
    return Sizes(counts * (cells.nbytes / max(len(cells), 1)), none.compact())


def _choose(
    wanted: str,
    method: Method,
    spec: Specification,
    total: int,
    largest: int,
    driver: int,
    task: int,
) -> str:
    fits = f"the cells ({megabytes(total)}) {{}} the driver's budget of {megabytes(driver)}"
    if total <= driver:
        plan, reason = "driver", fits.format("fit")
    elif largest <= task:
        plan, reason = "subtrees", fits.format("exceed") + ", and each subtree fits a task"
    else:
        plan = "levels"
        reason = f"one subtree ({megabytes(largest)}) exceeds a task's budget of {megabytes(task)}"
    if wanted == "driver" and plan != "driver":
        raise InputError(f"{fits.format('exceed')}; use --plan subtrees, or raise {DRIVER.key}")
    if wanted != "auto":
        plan, reason = wanted, "it was asked for"
    if plan not in method.plans:
        scaling = method_names(spec.family, lambda other: plan in other.plans)
        raise InputError(
            f"method {method.name} cannot run on plan {plan}, which is needed because {reason}; "
            f"the methods that scale so far are {scaling}"
        )
    log.info("plan %s, because %s", plan, reason)
    return plan
