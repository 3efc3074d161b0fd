"""`mlh.fit`: data and a formula in, a model out."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlh_spark.api.diagnostics import with_dispersion
from mlh_spark.api.model import Model
from mlh_spark.api.problem import problem_for
from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.propagation import MomentMatched
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.prepare import Specification
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.engines.planning import Planned, planned
from mlh_spark.engines.sources import ReadOptions, engine_name, open_frame, session_of
from mlh_spark.errors import InputError
from mlh_spark.formula.hierarchy import Trees
from mlh_spark.messages import warn
from mlh_spark.methods import PLANS, Method, check_solver, find_method
from mlh_spark.methods.bootstrap import with_bootstrap
from mlh_spark.methods.identifiable import remarks
from mlh_spark.methods.options import Options, read_grid
from mlh_spark.methods.problem import Estimate, Problem
from mlh_spark.methods.separation import fit_with_separation
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.validity import require_whole

log = logging.getLogger(__name__)

NODE_TOLERANCE = 2e-5  # how far the typical node may be from convergence, in its posterior sd


def fit(
    data: Any,
    formula: str,
    family: str = "binomial",
    *,
    method: str | None = None,
    solver: str = "auto",
    trials: str | None = None,
    weights: str | None = None,
    precision: str | None = None,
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
    """Fit a multilevel model.

    Parameters
    ----------
    data : path, or a pandas, polars, Arrow or Spark frame
        The training rows. A path is a file, folder or glob of Parquet, CSV, TSV or JSON Lines, a
        URI, or `table:NAME`.
    formula : str
        The model in lme4's notation, as in `click ~ C(position) + (1 | site/page)`.
    family : {"binomial", "gaussian", "poisson", "negbinomial", "gamma"}
        The response's distribution. The links are the logit, the identity, and else the log.
    method : str, optional
        The estimator: by default "ep", or "reml" for a Gaussian. `mlh fit --help` lists them all.
    solver : {"auto", "exact", "iterative"}
        For crossed hierarchies. "exact" factorises the effects outside the largest one, and suits
        a thousand or two of them. "iterative" takes time in proportion to the data. "auto" chooses
        by cost. One hierarchy is always solved exactly.
    trials : str, optional
        The column of binomial trials. The response then counts successes.
    weights : str, optional
        The column of frequency weights: weight 2 is two rows, and weight 0 is no row.
    precision : str, optional
        For a Gaussian, the column of inverse variances: a row's variance is the residual variance
        divided by its value, as with `weights` in lme4's `lmer`.
    positive : str, optional
        The label of a success, if the response is not 0/1, true/false or yes/no.
    coarse : {"keep", "random", "drop"}
        A row whose lower keys are missing stays on the deepest node that it names, goes to a
        random child of that node, or is left out.
    bad_rows : {"fail", "drop"}
        An impossible value, such as a negative count, raises an error, or its row is left out.
    seed : int
        The seed of every random step. One seed gives one result on any engine.
    bootstrap : int, optional
        Add standard errors and intervals from this many fits to simulated responses.
    replicates : int, optional
        For "kf-b": the simulated fits in each round of its bias correction.
    grid : str or sequence, optional
        For "kf-c": the standard deviations to try, as one list for all levels or a list for each.
    chains, draws : int, optional
        For "gibbs": the Markov chains (4), and the draws kept from each (2000).
    prior_sd : float, optional
        For "gibbs": the standard deviation of each coefficient's normal prior (100).
    prior_shape, prior_rate : float, optional
        For "gibbs": the gamma prior of each 1/sd² (0.1 and 0.1).
    start : Model, optional
        An earlier model to begin the search from. It is ignored unless it converged and has the
        same terms.
    engine : {"auto", "local", "spark"}
        Where to run. "auto" takes Spark for Spark frames and tables, and if `master` is given.
    plan : {"auto", "driver", "subtrees", "levels"}, optional
        How Spark divides the work. Naming a plan asks for Spark.
    master : str, optional
        The Spark master's URL, or `sc://HOST` for Spark Connect.
    options : ReadOptions
        How to read text files, where the guesses are wrong.

    Returns
    -------
    Model
        The fitted model. Its summary says whether the search converged, and lists any warnings.
        They are also logged, once each, by the logger `mlh_spark`.

    Raises
    ------
    InputError
        If the formula, an argument or the data is at fault. The message names the cause.

    Examples
    --------
    >>> import mlh_spark as mlh
    >>> formula = "Reaction ~ Days + (Days | Subject)"
    >>> model = mlh.fit("tests/data/sleepstudy.csv", formula, family="gaussian")
    >>> [round(row["estimate"], 2) for row in model.summary()["fixed"]]
    [251.41, 10.47]
    """
    spec = Specification(formula, family, trials, weights, positive, coarse, bad_rows, precision)
    spec.check()
    estimator = find_method(method, family)
    sampling = chains, draws, prior_sd, prior_shape, prior_rate
    settings = Options(seed, bootstrap, replicates, read_grid(grid), *sampling, solver)
    settings.check(estimator.name)
    frame = open_frame(data, engine=engine_for(engine, plan), master=master, options=options)
    earlier = start.fitted if start else None
    model = fit_frame(frame, spec, estimator, settings, plan or "auto", earlier)
    warn(model.fitted.warnings)
    return model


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
    trees: Trees | None = None,
) -> Model:
    """`trees` keeps an earlier split of the formula's groupings, whatever these rows suggest."""
    check_solver(options.solver)
    with planned(frame, spec, method, plan, options.seed, trees) as data:
        problem, held = problem_for(frame, data, method, options, start)
        prepared, forest, layout = data.prepared, data.forest, problem.layout
        log.info("fitting %s nodes by %s", f"{forest.statistics.nodes[1:].sum():,}", method.name)
        problem, estimate = fit_with_separation(problem, method, prepared.encoding.fixed_names)
        if options.bootstrap:
            estimate = with_bootstrap(problem, method.load(), estimate, options.bootstrap)

        warnings = [*frame.notes, *prepared.warnings, *held, *estimate.warnings]
        warnings += problem.crossed.warnings() if problem.crossed else []
        warnings += remarks(problem, estimate, prepared.encoding)
        fitted = _fitted(data, problem, estimate, method, engine_name(frame), warnings)
        require_whole(fitted)

        log.info("the nodes' posteriors")
        tolerance = NODE_TOLERANCE * np.sqrt(forest.statistics.nodes[1:].sum())
        point = layout.point(*estimate.parameters)
        if coded := forest.coordinates.coded:
            point = replace(point, cut=coded.cut(estimate.covariance, forest.statistics.reach))
        request = SweepRequest(point, estimate.rule, tolerance)
        nodes = forest.nodes(request, estimate.residual_variance or 1.0)
        if crossed := problem.crossed:
            diagnostics = fitted.diagnostics | crossed.diagnostics(estimate.parameters.theta)
            draws = crossed.solver.draws
            fitted = replace(fitted, solver=crossed.name, draws=draws, diagnostics=diagnostics)
        store = NodeStore(fitted, nodes, session_of(frame))
        return Model(with_dispersion(store, data.tally) if data.tally is not None else store)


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
        shares=data.prepared.shares,
        mean_response=float(data.prepared.response_mean),
        mean_offset=float(data.prepared.offset_mean),
        mean_precision=problem.mean_precision if data.prepared.encoding.spec.precision else 1.0,
        log_likelihood=float(value) if value is not None and np.isfinite(value) else None,
        residual_variance=estimate.residual_variance and float(estimate.residual_variance),
        shape=estimate.shape,
        averaged=isinstance(estimate.rule, MomentMatched),
        warnings=warnings,
        diagnostics=estimate.diagnostics | _for_inference(data, problem, estimate),
        fixed_basis=data.forest.coordinates.fixed,
        random_basis=data.forest.coordinates.random,
        beta=beta,
        beta_covariance=estimate.covariance,
        gammas=unit * np.array(problem.layout.gammas(theta)[1:]),
        level_covariances=unit * problem.layout.to_user(theta),
    )


def _for_inference(data: Planned, problem: Problem, estimate: Estimate) -> dict[str, Any]:
    """What AIC, `compare` and a later profile need to know of the fit."""
    scales = sum(each is not None for each in (estimate.residual_variance, estimate.shape))
    count = len(problem.flat) + len(problem.layout) + scales
    return {
        "parameters": count,
        "sample_size": float(data.prepared.sample_size),
        "response_sd": float(data.prepared.response_sd),
        "seed": int(problem.options.seed),
    }
