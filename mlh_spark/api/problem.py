"""From planned data to the `Problem` that a method is given."""

from itertools import chain

import numpy as np

from mlh_spark.cells.collapse import DesignFactors
from mlh_spark.cells.shards import CellStatistics
from mlh_spark.core.families import FAMILIES
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.prepare import Prepared
from mlh_spark.engines.crossed import CrossedForest
from mlh_spark.engines.planning import Planned
from mlh_spark.engines.sources import tasks_for
from mlh_spark.errors import InputError
from mlh_spark.methods import Method, method_names
from mlh_spark.methods.crossed import CrossedSearch
from mlh_spark.methods.identifiable import estimable
from mlh_spark.methods.layout import Block, Layout
from mlh_spark.methods.options import Options
from mlh_spark.methods.problem import Parameters, Problem
from mlh_spark.model.fitted import Fitted


def problem_for(
    frame: Frame, data: Planned, method: Method, options: Options, start: Fitted | None
) -> tuple[Problem, list[str]]:
    """The problem, and a warning for each variance that it holds at 0."""
    prepared, forest = data.prepared, data.forest
    encoding, qr_factors = prepared.encoding, DesignFactors.of(prepared)
    if encoding.random_names != ["Intercept"] and not method.vectors:
        able = method_names(encoding.family, lambda other: other.vectors)
        raise InputError(f"method {method.name} cannot fit vector effects; these can: {able}")
    if encoding.crossed and options.bootstrap:
        raise InputError(
            "--bootstrap is for one hierarchy, and the formula has several; leave it out, and "
            "take intervals from Model.confint"
        )
    layout, held = estimable(_layout(prepared, qr_factors), forest, encoding)
    crossed = None
    if isinstance(forest, CrossedForest):
        gaussian = encoding.family == "gaussian"
        crossed = CrossedSearch.of(forest.solver, options.solver, layout, gaussian, options.seed)
    warm = _warm_start(start, prepared, qr_factors, layout) if start else None
    problem = Problem(
        family=FAMILIES[encoding.family].with_shape(start.shape if start and warm else None),
        layout=layout,
        forest=forest,
        tasks=tasks_for(frame),
        flat=_flat_beta(prepared, forest.statistics),
        start=warm,
        options=options,
        terms=tuple(tuple(chain(*level.blocks)) for level in encoding.levels),
        task_cells=data.task_cells,
        crossed=crossed,
        log_precision=prepared.log_precision,
    )
    return problem, held


def _layout(prepared: Prepared, qr_factors: DesignFactors) -> Layout:
    levels = prepared.encoding.levels
    blocks = [
        Block.of(depth, terms, qr_factors.random)
        for depth, level in enumerate(levels, 1)
        for terms in level.blocks
    ]
    return Layout(len(levels), len(qr_factors.random), tuple(blocks))


def _flat_beta(prepared: Prepared, statistics: CellStatistics) -> np.ndarray:
    """The solver's columns are orthonormal, so their means project a constant onto them."""
    family, size = FAMILIES[prepared.encoding.family], statistics.size.sum()
    offset = 0.0 if family.name == "gaussian" else np.log(statistics.exposure / size)
    return (family.link(np.array(prepared.response_mean)) - offset) * statistics.columns / size


def _warm_start(
    start: Fitted, prepared: Prepared, qr_factors: DesignFactors, layout: Layout
) -> Parameters | None:
    """An earlier model's parameters, if it has the same terms and they were all finite."""
    old, new = start.encoding, prepared.encoding
    same = (old.family, old.fixed_names, old.random_names, old.levels)
    if same != (new.family, new.fixed_names, new.random_names, new.levels):
        return None
    if not start.converged or any("where the search stopped" in note for note in start.warnings):
        return None
    covariances = start.level_covariances / (start.residual_variance or 1.0)
    return Parameters(
        qr_factors.fixed @ start.coefficients, layout.project(layout.from_user(covariances))
    )
