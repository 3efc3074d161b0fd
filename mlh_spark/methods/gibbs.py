"""Method `gibbs`: the posterior means, by Markov chains that each run as one task.

The priors are Rodríguez and Goldman's, in the user's units: each coefficient is normal about 0,
and each precision 1 / sd² is gamma, a Gaussian's residual precision included.
"""

import logging
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.shards import Shard
from mlh_spark.core import mixing
from mlh_spark.core.convergence import SweepRequest, TreeSolver
from mlh_spark.core.sampler import Target, run_chain
from mlh_spark.core.whitening import Reference
from mlh_spark.errors import InputError
from mlh_spark.methods import ep, gaussian, method_names
from mlh_spark.methods.options import Options
from mlh_spark.methods.problem import Estimate, Parameters, Problem

log = logging.getLogger(__name__)

MOST_CELLS = 1_000_000  # each chain holds them all, and passes over them tens of thousands of times
LEAST_WARM_UP = 300
GOOD_R_HAT, CONVERGED_R_HAT, GOOD_SIZE = 1.02, 1.1, 200
TRACE_LENGTH = 500


class Settings(NamedTuple):
    chains: int = 4
    draws: int = 2000
    prior_sd: float = 100.0
    prior_shape: float = 0.1
    prior_rate: float = 0.1

    @staticmethod
    def of(options: Options) -> "Settings":
        given = {name: getattr(options, name) for name in Settings._fields}
        return Settings(**{name: value for name, value in given.items() if value is not None})


def fit(problem: Problem) -> Estimate:
    shard = Shard.of_subtrees(_cells(problem), problem.forest.coordinates)
    settings = Settings.of(problem.options)
    start = gaussian.fit_reml(problem) if problem.family.name == "gaussian" else ep.fit(problem)
    target = _target(problem, start, shard)

    log.info("running %d chains of %d draws", settings.chains, settings.draws)
    warm_up = max(settings.draws // 4, LEAST_WARM_UP)
    chain = partial(run_chain, target, _first_logs(problem, target, start), warm_up, settings.draws)
    seeds = [(problem.options.seed, number) for number in range(settings.chains)]
    return _summarised(problem, target, start, np.array(problem.tasks.map(chain, seeds)))


def _cells(problem: Problem) -> Cells:
    cells = problem.forest.cells
    assert cells is not None, "the method is registered for the plans that hold the cells"
    if len(cells) > MOST_CELLS:
        scaling = method_names(problem.family.name, lambda other: "subtrees" in other.plans)
        raise InputError(
            f"method gibbs runs in memory on at most {MOST_CELLS:,} cells, and these rows make "
            f"{len(cells):,}; the methods that scale are {scaling}"
        )
    return cells


def _target(problem: Problem, start: Estimate, shard: Shard) -> Target:
    """The posterior, with the sites of the fast fit to guide the proposals."""
    settings, statistics = Settings.of(problem.options), problem.forest.statistics
    solver = TreeSolver(shard.tree)
    solver.converge_sites(SweepRequest(problem.layout.point(*start.parameters), start.rule))
    assert solver.warm is not None
    sites = [state.sites for state in solver.warm]
    to_prior = problem.forest.coordinates.fixed / settings.prior_sd
    precision, centre = to_prior.T @ to_prior, np.zeros(len(to_prior))
    if problem.prior is not None:
        added = problem.prior.gram(centre)
        precision = precision + added[1:, 1:]
        centre = np.linalg.solve(precision, added[0, 1:])
    return Target(
        problem.family,
        Reference(shard.tree, sites, start.parameters.beta, precision, centre),
        [block.depth for block in problem.layout.blocks],
        settings.prior_shape,
        settings.prior_rate,
        0.0 if start.residual_variance is None else problem.gaussian_rows,
        statistics.scatter,
    )


def _first_logs(problem: Problem, target: Target, start: Estimate) -> np.ndarray:
    """The fast fit's log variances, kept off 0 as the prior would keep them."""
    variances, counts = start.parameters.theta, problem.forest.statistics.nodes[target.depths]
    if start.residual_variance is not None:
        variances = np.append(variances, 1) * start.residual_variance
        counts = np.append(counts, target.rows)
    return np.log((target.rate + counts * variances / 2) / (target.shape + counts / 2))


def _summarised(problem: Problem, target: Target, start: Estimate, draws: np.ndarray) -> Estimate:
    """`draws` is (chains, draws, parameters)."""
    beta, sd = np.split(draws, [len(problem.flat)], axis=-1)
    coefficients = beta @ problem.forest.coordinates.fixed.T
    fixed = [_describe(values) for values in np.moveaxis(coefficients, -1, 0)]
    spreads = [_describe(values) for values in np.moveaxis(sd, -1, 0)]
    worst = max(row["r_hat"] for row in fixed + spreads)
    least = min(row["ess"] for row in fixed + spreads)

    by_level = np.zeros((*sd.shape[:2], problem.layout.levels))
    by_level[..., np.array(target.depths) - 1] = sd[..., : len(target.depths)]
    rows = np.concatenate([coefficients, by_level], axis=-1)
    chains, length = draws.shape[:2]
    diagnostics = {
        "fixed": fixed,
        "levels": _level_rows(problem, dict(zip(target.depths, spreads, strict=False))),
        "traces": rows[:, :: -(-length // TRACE_LENGTH)].tolist(),
        "details": {"chains": chains, "draws": length},
    }
    warnings = _prior_warnings(problem, start, sd)
    if worst > GOOD_R_HAT or least < GOOD_SIZE:
        warnings.append(
            f"the chains mixed poorly (R-hat up to {worst:.3f}, effective sample size down to "
            f"{least:.0f}); raise --draws"
        )

    variances = sd.mean(axis=(0, 1)) ** 2
    unit = float(variances[-1]) if target.gaussian else None
    mean = beta.mean(axis=(0, 1))
    deviations = (beta - mean).reshape(chains * length, len(mean))
    return Estimate(
        Parameters(mean, variances[: len(target.depths)] / (unit or 1)),
        deviations.T @ deviations / (len(deviations) - 1),
        start.rule,
        worst < CONVERGED_R_HAT,
        residual_variance=unit,
        warnings=tuple(warnings),
        diagnostics=diagnostics,
    )


def _describe(draws: np.ndarray) -> dict[str, float]:
    lower, upper = np.quantile(draws, [0.025, 0.975]).tolist()
    return {
        "std_error": float(draws.std(ddof=1)),
        "lower": lower,
        "upper": upper,
        "mc_error": mixing.mean_error(draws),
        "r_hat": mixing.r_hat(draws),
        "ess": mixing.bulk_size(draws),
    }


def _level_rows(problem: Problem, by_depth: dict[int, dict[str, float]]) -> list[dict[str, Any]]:
    """A level that is held at 0 has no draws, and gets nulls."""
    keys = next(iter(by_depth.values()))
    return [
        {f"sd_{key}": [by_depth.get(depth, {}).get(key)] for key in keys}
        for depth in range(1, problem.layout.levels + 1)
    ]


def _prior_warnings(problem: Problem, start: Estimate, sd: np.ndarray) -> list[str]:
    """The default priors are vague only for data of ordinary size."""
    settings, warnings = Settings.of(problem.options), []
    largest = np.abs(problem.forest.coordinates.fixed @ start.parameters.beta).max(initial=0)
    if largest > 2 * settings.prior_sd:
        warnings.append(
            f"the data put a coefficient near ±{largest:.3g}, and the prior with sd "
            f"{settings.prior_sd:g} pulls it towards 0; rescale the data or raise --prior-sd"
        )
    # The prior's slope in a log variance, times that one's posterior sd, is its pull in such sd.
    slope = settings.prior_rate * (sd**-2).mean(axis=(0, 1)) - settings.prior_shape
    if (slope * 2 * np.log(sd).std(axis=(0, 1))).max() > 1:
        warnings.append(
            f"the prior, whose rate is {settings.prior_rate:g}, holds a small sd up by more than "
            "its posterior sd; lower --prior-rate if that is not meant"
        )
    return warnings
