"""Choosing a plan by the size of the data.

Two settings of the Spark session state the budgets, in bytes of cells.
"""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.collapse import Collapse, Collapser, DesignFactors, cells_bytes, gather
from mlh_spark.cells.crossed import OtherTrees
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.prepare import Prepared, Specification, prepare
from mlh_spark.engines.local.forest import forest_in_memory
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.spark.budgets import DRIVER, TASK, budget, megabytes
from mlh_spark.engines.spark.executors import check_executors
from mlh_spark.engines.spark.frame import SparkFrame, SparkTally
from mlh_spark.engines.spark.plans.coarse import assigned, unpack
from mlh_spark.engines.spark.plans.crossed import OtherPaths, SparkCrossedForest, check_other_trees
from mlh_spark.engines.spark.plans.levels import LevelsForest
from mlh_spark.engines.spark.plans.subtrees import SLOTS, SubtreesForest, slot_of
from mlh_spark.engines.spark.session import slots
from mlh_spark.engines.spark.shuffle import balanced
from mlh_spark.engines.subtrees import Plan, check_trees
from mlh_spark.errors import InputError
from mlh_spark.formula.hierarchy import Trees
from mlh_spark.methods import Method, method_names

log = logging.getLogger(__name__)

LEAST_TASK_BYTES = 1 << 10

Choice = tuple[Prepared, Plan, str, Callable[[], Cells] | None, Frame]
"""The fields of `Planned`."""


class Sizes(NamedTuple):
    """The bytes of cells by a hash of their top-level node. A cell may count more than once."""

    by_slot: np.ndarray
    no_cells: Cells  # an empty set of the right shapes
    others: OtherPaths

    def merge(self, other: "Sizes") -> "Sizes":
        return Sizes(self.by_slot + other.by_slot, self.no_cells, self.others.merge(other.others))


def plan_on_spark(
    tally: Frame, spec: Specification, method: Method, wanted: str, seed: int, trees: Trees | None
) -> Choice:
    assert isinstance(tally, SparkFrame)
    check_executors(tally.spark)
    driver, task = budget(tally.spark, DRIVER), budget(tally.spark, TASK)
    fetch = tally.fetch if isinstance(tally, SparkTally) else tally.collect
    table = fetch(driver) if wanted in ("auto", "driver") else None
    nearest: Frame = tally if table is None else LocalFrame.of(table, tally.conventions)
    prepared = prepare(nearest, spec, trees)
    crossed = prepared.encoding.crossed
    check_trees(method, prepared.encoding)
    if crossed and wanted == "levels":
        raise InputError(
            "plan levels takes one hierarchy, and the formula has several; use --plan subtrees"
        )
    collapser = Collapser.of(prepared, tally.conventions, seed)
    coordinates = DesignFactors.of(prepared).coordinates(prepared.encoding)

    def in_memory(cells: Cells) -> Choice:
        task_cells = (lambda: cells) if cells.nbytes <= task else None
        return prepared, forest_in_memory(cells, prepared), "driver", task_cells, nearest

    if table is not None and (total := cells_bytes(prepared, len(table))) <= driver:
        _choose(wanted, method, spec, total, 0, driver, task)
        return in_memory(collapser.gather(nearest))
    cores = slots(tally.spark)
    source: SparkFrame = tally
    collapse: Collapse = collapser
    if collapser.assignment:
        waves = -(-cells_bytes(prepared, tally.count()) // (cores * task))
        source, collapse = assigned(tally, collapser, cores * waves), unpack
    if crossed:
        check_other_trees(tally, prepared)
    width = coordinates.trees[prepared.main_tree][1]
    sizes = source.fold(partial(_sizes, collapse, width), Sizes.merge)
    assert sizes is not None
    total, largest = int(sizes.by_slot.sum()), int(sizes.by_slot.max())
    if crossed and wanted == "auto" and total > driver and largest > task:
        top = prepared.encoding.hierarchy.trees[prepared.main_tree].levels[0].name
        raise InputError(
            f"the cells under one {top!r} ({megabytes(largest)}) exceed a task's budget of "
            f"{megabytes(task)}, and crossed hierarchies need plan subtrees, which keeps them "
            f"together; raise {TASK.key}"
        )
    plan = _choose(wanted, method, spec, total, largest, driver, task)
    if plan == "driver":
        return in_memory(gather(source, collapse))

    buckets = min(cores * -(-total // (cores * task)), -(-total // LEAST_TASK_BYTES))
    task_cells = cache(partial(gather, source, collapse)) if total <= min(task, driver) else None
    forest: Plan
    if crossed:
        others = OtherTrees.of(sizes.others.trees, coordinates, prepared.main_tree)
        bucket_of, hierarchy = balanced(sizes.by_slot, buckets), prepared.encoding.hierarchy
        forest = SparkCrossedForest(source, collapse, others, bucket_of, hierarchy)
    elif plan == "subtrees":
        forest = SubtreesForest(source, collapse, coordinates, balanced(sizes.by_slot, buckets))
    else:
        spread = min(-(-largest // task), buckets)
        forest = LevelsForest(source, collapse, coordinates, sizes.no_cells, buckets, spread)
    return prepared, forest, plan, task_cells, tally


def _sizes(collapse: Collapse, width: int, table: pa.Table) -> Sizes:
    cells = collapse(table)
    counts = np.bincount(slot_of(cells, width), minlength=SLOTS)
    none = cells.take(slice(0, 0))
    return Sizes(counts * (cells.nbytes / max(len(cells), 1)), none.compact(), OtherPaths.of(cells))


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
