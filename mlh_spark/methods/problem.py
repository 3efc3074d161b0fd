"""What a method is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.shards import CellStatistics, Coordinates, Shard
from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.families import Family
from mlh_spark.core.families.gaussian import weighted_rows
from mlh_spark.core.sites import Rule
from mlh_spark.core.sweep import SweepTotals
from mlh_spark.methods.crossed import CrossedSearch
from mlh_spark.methods.layout import Layout
from mlh_spark.methods.options import Options
from mlh_spark.methods.prior import CoefficientPrior
from mlh_spark.methods.search import maximise
from mlh_spark.methods.steps import Evaluate, SearchResult, Space
from mlh_spark.methods.tasks import Tasks

T = TypeVar("T")


class Forest(Protocol):
    """All the data as trees, wherever a plan keeps them."""

    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def statistics(self) -> CellStatistics: ...

    @property
    def cells(self) -> Cells | None:
        """All the cells, on the plans that hold them in memory."""

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        """Converge the sites at the request's parameters, and add up the statistics."""

    def fold(self, function: Callable[[Shard], T], merge: Callable[[T, T], T]) -> T:
        """Merge the small results of a pure function of whole top-level subtrees."""

    def derive(self, function: Callable[[Cells], Cells]) -> "Forest":
        """A forest on the same plan with changed cells. The function sees each cell once."""

    def release(self) -> None: ...


class Parameters(NamedTuple):
    """In the solver's coordinates. In a Gaussian model θ is relative to the residual variance."""

    beta: np.ndarray
    theta: np.ndarray


@dataclass(frozen=True)
class Problem:
    family: Family  # if it has a shape, at the one to start from
    layout: Layout
    forest: Forest
    tasks: Tasks
    flat: np.ndarray  # (p,) the β that comes closest to predicting the mean response everywhere
    start: Parameters | None = None  # a warm start
    options: Options = field(default_factory=Options)
    terms: tuple[tuple[int, ...], ...] = ()  # each level's random terms, in the summary's order
    task_cells: Callable[[], Cells] | None = None  # fetches all the cells, if they fit one task
    prior: CoefficientPrior | None = None  # on the terms that separate the response
    log_precision: float = 0.0  # Gaussian: its sum over the rows
    crossed: CrossedSearch | None = None  # if there are several trees

    @property
    def gaussian_rows(self) -> float:
        """How many rows a Gaussian model has, by their frequency weights."""
        return float(weighted_rows(self.forest.statistics.constant))

    @property
    def mean_precision(self) -> float:
        """Of a Gaussian model's rows. θ times this does not depend on the precisions' unit."""
        return float(self.forest.statistics.size.sum()) / self.gaussian_rows

    def maximise(self, evaluate: Evaluate, x: np.ndarray, space: Space) -> SearchResult:
        """Find a likelihood's maximum, in the way that suits the number of trees."""
        return (self.crossed.maximise if self.crossed else maximise)(evaluate, x, space)

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        """The forest's statistics, with the prior's."""
        totals = self.forest.converge_sites(request)
        if self.prior is None:
            return totals
        return replace(totals, gram=totals.gram + self.prior.gram(request.point.beta))


@dataclass(frozen=True)
class Estimate:
    parameters: Parameters
    covariance: np.ndarray  # (p, p) of β
    rule: Rule  # makes the sites for the nodes' posteriors
    converged: bool
    log_likelihood: float | None = None
    residual_variance: float | None = None
    warnings: tuple[str, ...] = ()
    diagnostics: dict[str, Any] = field(default_factory=dict)  # JSON values, kept in the model
    refit: "Callable[[Problem], Estimate] | None" = None  # a quicker way to fit a replicate
    shape: float | None = None  # of a family that has one
