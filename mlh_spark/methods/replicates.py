"""Many fits to changed copies of the data: bootstrap replicates and grid points.

Where the cells fit a task, the fits are tasks that each run the in-memory solver. Otherwise they
run one after another, each on the whole of the problem's own plan.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from typing import TypeVar

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.shards import CellStatistics, Coordinates, Shard
from mlh_spark.core.convergence import SweepRequest, TreeSolver
from mlh_spark.core.sweep import SweepTotals
from mlh_spark.methods.problem import Problem
from mlh_spark.methods.tasks import Item, Result, gather_results

log = logging.getLogger(__name__)

T = TypeVar("T")

Job = tuple[Callable[[Cells], Cells], Callable[[Problem], T]]
"""How to change the cells, and what to compute from the changed problem."""

CELLS_A_TASK = 500_000  # small fits share a task up to this much work, which hides its overhead
REPORTS = 10  # how often a run counts its finished jobs aloud
LEAST_BATCH = 10  # jobs in a task that is made smaller for the sake of that count


class ReplicateRunner:
    """Runs jobs. Its `problem` is held in memory wherever the jobs are."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._cells = problem.task_cells() if problem.task_cells else None
        if self._cells is not None:
            # One solver on every plan: a rounding error in an estimate can flip a simulated row.
            forest = TaskForest(self._cells, problem.forest.coordinates)
            self.problem = replace(problem, forest=forest)

    def run(self, jobs: Sequence[Job[T]], name: str | None = None) -> list[T]:
        """The jobs' results, in order. With a `name` for the jobs, their progress is logged."""
        done = None if name is None else JobCounter(name, len(jobs))
        if self._cells is None:
            results = InTurn().map(partial(_run, self.problem), [[job] for job in jobs], done)
            return list(chain.from_iterable(results))
        tasks, cells = self.problem.tasks, self._cells
        waves = -(-len(jobs) * len(cells) // (CELLS_A_TASK * tasks.slots))
        if done is not None:
            waves = max(waves, min(REPORTS, len(jobs) // (LEAST_BATCH * tasks.slots)))
        count = max(min(len(jobs), waves * tasks.slots), 1)
        batches = [
            jobs[len(jobs) * i // count : len(jobs) * (i + 1) // count] for i in range(count)
        ]
        forest = TaskForest(cells, self.problem.forest.coordinates)
        light = replace(self.problem, forest=forest, tasks=InTurn(), task_cells=None)
        return list(chain.from_iterable(tasks.map(partial(_run, light), batches, done)))


class JobCounter:
    """Logs how many jobs have finished, about `REPORTS` times in all."""

    def __init__(self, name: str, total: int) -> None:
        self.name, self.total, self.finished = name, total, 0

    def __call__(self, results: Sequence[object]) -> None:
        before, self.finished = self.finished, self.finished + len(results)
        if REPORTS * self.finished // self.total > REPORTS * before // self.total:
            log.info("%s: %s of %s", self.name, f"{self.finished:,}", f"{self.total:,}")


def _run(problem: Problem, jobs: Sequence[Job[T]]) -> list[T]:
    results = []
    for change, compute in jobs:
        forest = problem.forest.derive(change)
        try:
            with quietly():
                results.append(compute(replace(problem, forest=forest, task_cells=None)))
        finally:
            forest.release()
    return results


@contextmanager
def quietly() -> Iterator[None]:
    """Keep the steps of an inner fit out of the progress messages."""
    methods = logging.getLogger(__package__)
    level = methods.level
    methods.setLevel(logging.WARNING)
    try:
        yield
    finally:
        methods.setLevel(level)


class TaskForest:
    """Implements `Forest` on one core. It is indexed on first use, so only its cells are sent."""

    def __init__(self, cells: Cells, coordinates: Coordinates) -> None:
        self.cells, self.coordinates = cells, coordinates

    @cached_property
    def _shard(self) -> Shard:
        return Shard.of_subtrees(self.cells, self.coordinates)

    @cached_property
    def _solver(self) -> TreeSolver:
        return TreeSolver(self._shard.tree)

    @property
    def statistics(self) -> CellStatistics:
        return self._shard.statistics

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        return self._solver.converge_sites(request)

    def fold(self, function: Callable[[Shard], T], merge: Callable[[T, T], T]) -> T:
        return function(self._shard)

    def derive(self, function: Callable[[Cells], Cells]) -> "TaskForest":
        return TaskForest(function(self.cells), self.coordinates)

    def release(self) -> None:
        """Nothing to do: the memory goes with the last reference."""


class InTurn:
    """Implements `Tasks` inside a task, which has one core."""

    slots = 1

    def map(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        done: Callable[[Result], None] | None = None,
    ) -> list[Result]:
        return gather_results(map(function, items), done)
