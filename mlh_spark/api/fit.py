"""`mlh.fit`: data and a formula in, a model out."""

import logging
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from mlh_spark.api.model import Model
from mlh_spark.cells.collapse import DesignFactors
from mlh_spark.cells.shards import CellStatistics
from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.families import FAMILIES
from mlh_spark.core.propagation import MomentMatched
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.prepare import Prepared, Specification
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.engines.planning import Planned, planned
from mlh_spark.engines.sources import ReadOptions, engine_name, open_frame, session_of, tasks_for
from mlh_spark.errors import InputError
from mlh_spark.methods import PLANS, Method, find_method, method_names
from mlh_spark.methods.bootstrap import with_bootstrap
from mlh_spark.methods.identifiable import estimable, remarks
from mlh_spark.methods.layout import Block, Layout
from mlh_spark.methods.options import Options, read_grid
from mlh_spark.methods.problem import Estimate, Parameters, Problem
from mlh_spark.model.fitted import Fitted

log = logging.getLogger(__name__)

NODE_TOLERANCE = 2e-5  # how far the typical node may be from its rest, in its posterior sd


def fit(
    data: Any,
    formula: str,
    family: str = "binomial",
    *,
    method: str | None = None,
    trials: str | None = None,
    weights: str | None = None,
    positive: str | None = None,
    coarse: str = "keep",
    bad_rows: str = "fail",
    seed: int = 0,
    bootstrap: int | None = None,
    replicates: int | None = None,
    grid: str | Sequence[float] | Sequence[Sequence[float]] | None = None,
    chains: int | None = None,
    draws: int | None = None,
    prior_sd: float | None = None,
    prior_shape: float | None = None,
    prior_rate: float | None = None,
    start: Model | None = None,
    engine: str = "auto",
    plan: str | None = None,
    master: str | None = None,
    options: ReadOptions = ReadOptions(),
) -> Model:
    """Fit a multilevel model to a Spark or pandas frame, an Arrow table, or a path.

    The arguments are the flags of `mlh fit`. `start` is an earlier model to begin the search from,
    and `options` says how to read text files. Bad input raises `InputError`.
    """
    spec = Specification(formula, family, trials, weights, positive, coarse, bad_rows)
    spec.check()
    estimator = find_method(method, family)
    sampling = chains, draws, prior_sd, prior_shape, prior_rate
    settings = Options(seed, bootstrap, replicates, read_grid(grid), *sampling)
    settings.check(estimator.name)
    frame = open_frame(data, engine=engine_for(engine, plan), master=master, options=options)
    earlier = start.fitted if start else None
    return fit_frame(frame, spec, estimator, settings, plan or "auto", earlier)


def engine_for(engine: str, plan: str | None) -> str:
    """A plan is a way of running on Spark, so asking for one asks for Spark."""
    if plan is None:
        return engine
    if plan not in ("auto", *PLANS):
        raise InputError(f"the plan is one of auto, {', '.join(PLANS)}, not {plan!r}")
    if engine == "local" and plan != "auto":
        raise InputError(f"--plan {plan} needs Spark, but --engine is local")
    return "local" if engine == "local" else "spark"


def fit_frame(
    frame: Frame,
    spec: Specification,
    method: Method,
    options: Options,
    plan: str = "auto",
    start: Fitted | None = None,
) -> Model:
    with planned(frame, spec, method, plan, options.seed) as data:
        prepared, forest = data.prepared, data.forest
        encoding, qr_factors = prepared.encoding, DesignFactors.of(prepared)
        if encoding.random_names != ["Intercept"] and not method.vectors:
            able = method_names(spec.family, lambda other: other.vectors)
            raise InputError(f"method {method.name} cannot fit vector effects; these can: {able}")
        layout, held = estimable(_layout(prepared, qr_factors), forest, encoding)
        problem = Problem(
            family=FAMILIES[spec.family],
            layout=layout,
            forest=forest,
            tasks=tasks_for(frame),
            flat=_flat_beta(prepared, forest.statistics),
            start=_warm_start(start, prepared, qr_factors, layout) if start else None,
            options=options,
            terms=tuple(tuple(chain(*level.blocks)) for level in encoding.levels),
            task_cells=data.task_cells,
        )
        log.info("fitting %s nodes by %s", f"{forest.statistics.nodes[1:].sum():,}", method.name)
        estimate = method.load()(problem)
        if options.bootstrap:
            estimate = with_bootstrap(problem, method.load(), estimate, options.bootstrap)

        log.info("the nodes' posteriors")
        tolerance = NODE_TOLERANCE * np.sqrt(forest.statistics.nodes[1:].sum())
        request = SweepRequest(layout.point(*estimate.parameters), estimate.rule, tolerance)
        nodes = forest.nodes(request, estimate.residual_variance or 1.0)
        warnings = [*frame.notes, *prepared.warnings, *held, *estimate.warnings]
        warnings += remarks(problem, estimate, encoding)
        fitted = _fitted(data, problem, estimate, method, engine_name(frame), warnings)
    return Model(NodeStore(fitted, nodes, session_of(frame)))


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
    if not start.converged or any(note.startswith("separation") for note in start.warnings):
        return None
    covariances = start.level_covariances / (start.residual_variance or 1.0)
    return Parameters(
        qr_factors.fixed @ start.coefficients, layout.project(layout.from_user(covariances))
    )


def _fitted(
    data: Planned,
    problem: Problem,
    estimate: Estimate,
    method: Method,
    engine: str,
    warnings: list[str],
) -> Fitted:
    (beta, theta), unit = estimate.parameters, estimate.residual_variance or 1.0
    value = estimate.log_likelihood
    return Fitted(
        encoding=data.prepared.encoding,
        method=method.name,
        engine=engine,
        plan=data.plan,
        converged=bool(estimate.converged),
        rows=data.prepared.rows,
        nodes=data.forest.statistics.nodes[1:].tolist(),
        mean_response=float(data.prepared.response_mean),
        log_likelihood=float(value) if value is not None and np.isfinite(value) else None,
        residual_variance=estimate.residual_variance and float(estimate.residual_variance),
        averaged=isinstance(estimate.rule, MomentMatched),
        warnings=warnings,
        diagnostics=estimate.diagnostics,
        fixed_basis=data.forest.coordinates.fixed,
        random_basis=data.forest.coordinates.random,
        beta=beta,
        beta_covariance=estimate.covariance,
        gammas=unit * np.array(problem.layout.gammas(theta)[1:]),
        level_covariances=unit * problem.layout.to_user(theta),
    )
