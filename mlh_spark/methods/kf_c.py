"""Method `kf-c`: `kf` with the variances that best predict a held-out tenth of the rows.

Each cell is followed by a copy that holds its held-out rows. The copies give the filter nothing,
but they sit beside their nodes on every plan, so a sweep can score them.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from mlh_spark.cells.cells import Cells, Sums
from mlh_spark.cells.sampling import cell_keys, whole_numbers
from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.draws import Purpose, binomial_quantile, uniforms
from mlh_spark.core.families import Family
from mlh_spark.core.sites import Rule, SiteInputs, Sites, Taylor
from mlh_spark.core.tree import Groups
from mlh_spark.errors import InputError
from mlh_spark.methods import kf
from mlh_spark.methods.problem import Estimate, Parameters, Problem
from mlh_spark.methods.replicates import ReplicateRunner, quietly
from mlh_spark.methods.steps import Space, inverse

log = logging.getLogger(__name__)

Sds = tuple[float, ...]  # a grid point: the sd of each level whose variance is estimated

HELD_OUT = 0.1
MAX_POINTS = 10_000
FACTORS = (2.0, 2**0.5, 2**0.25)  # the default grid's spacings, from coarse to fine
MAX_MOVES = 4  # at one spacing
LEAST_SD, LEAST_GAIN = 0.1, 0.01
TIE, WIDE = 2.0, 4.0  # scores this close are a tie; a warning if an sd ties over such a factor
MAX_STEPS, ROUGH, FINE = 50, 1e-2, 1e-4  # for β; the last two in standard errors


def fit(problem: Problem) -> Estimate:
    given = problem.options.grid and _axes(problem, problem.options.grid)
    runner = ReplicateRunner(problem)
    with quietly():
        first = kf.fit(runner.problem).parameters
    grid = GridSearch(runner, first.beta)
    if given:
        best = grid.best(list(product(*given)))
    else:
        best = _refine(grid, tuple(np.maximum(np.sqrt(first.theta), LEAST_SD).tolist()))
    rule, theta = Taylor(problem.family), np.square(best)
    beta, covariance, converged = _coefficients(problem, rule, Parameters(first.beta, theta), FINE)
    scores = [
        {
            "sd": np.sqrt(problem.layout.to_user(np.square(sds))).ravel().tolist(),
            "log_likelihood": s,
        }
        for sds, s in grid.scores.items()
    ]
    return Estimate(
        Parameters(beta, theta),
        covariance,
        rule,
        converged,
        warnings=_edge_warning(best, given) if given else _flat_warning(grid.scores),
        diagnostics={"grid": scores, "details": {"grid_points": len(scores)}},
    )


class GridSearch:
    """The held-out log-likelihood of the points tried so far, without its constant."""

    def __init__(self, runner: ReplicateRunner, beta: np.ndarray) -> None:
        self.runner, self.beta = runner, beta
        self.scores: dict[Sds, float] = {}

    def best(self, points: Sequence[Sds]) -> Sds:
        problem = self.runner.problem
        new = [point for point in dict.fromkeys(points) if point not in self.scores]
        if new:
            log.info("scoring %d grid points", len(new))
        split = partial(hold_out, problem.family, problem.options.seed)
        jobs = [(split, partial(_score, Parameters(self.beta, np.square(sds)))) for sds in new]
        self.scores.update(zip(new, self.runner.run(jobs), strict=True))
        if not any(self.scores.values()):
            raise InputError(
                "method kf-c has nothing to score: there are too few rows and none was held out"
            )
        return max(points, key=self.scores.__getitem__)


def _refine(grid: GridSearch, centre: Sds) -> Sds:
    """A pattern search. A move tries each level up and down, so its cost is linear in the depth."""

    def scaled(factors: np.ndarray) -> Sds:
        return tuple(float(f"{sd:.10g}") for sd in centre * factors)

    axes = np.vstack([np.eye(len(centre)), np.ones(len(centre))])
    for factor in FACTORS:
        for _ in range(MAX_MOVES):
            ups, downs = ([scaled(factor ** (sign * axis)) for axis in axes] for sign in (1, -1))
            best = grid.best([centre, *ups, *downs])
            if grid.scores[best] < grid.scores[centre] + LEAST_GAIN:
                break
            choices = [
                (grid.scores[centre], grid.scores[u], grid.scores[d])
                for u, d in zip(ups, downs, strict=True)
            ]
            together = np.array([1, factor, 1 / factor])[np.argmax(choices[:-1], axis=1)]
            centre = grid.best([best, scaled(together)])
    return grid.best(list(grid.scores))


def _axes(problem: Problem, grid: Sequence[Sds]) -> list[Sds]:
    """The user's values for each level whose variance is estimated."""
    levels = problem.layout.levels
    if len(grid) not in (1, levels):
        raise InputError(
            f"--grid has {len(grid)} lists of values, but the model has {levels} levels"
        )
    axes = [grid[(block.depth - 1) % len(grid)] for block in problem.layout.blocks]
    if (count := math.prod(map(len, axes))) > MAX_POINTS:
        raise InputError(
            f"--grid makes {count:,} points, more than {MAX_POINTS:,}; give fewer values, "
            "or leave it out to search about the first estimate"
        )
    return axes


def _edge_warning(best: Sds, axes: list[Sds]) -> tuple[str, ...]:
    pairs = zip(best, axes, strict=True)
    edges = [sd for sd, axis in pairs if sd and len(axis) > 1 and sd in (min(axis), max(axis))]
    if not edges:
        return ()
    return (f"the chosen sd {edges[0]:g} is at the edge of --grid; a wider grid may do better",)


def _flat_warning(scores: dict[Sds, float]) -> tuple[str, ...]:
    """Rows of known nodes say little about an sd, least of all about an upper level's."""
    values = np.array(list(scores.values()))
    tied = np.array(list(scores))[values > values.max() - TIE]
    low, high = tied.min(axis=0), tied.max(axis=0)
    ratios = high / np.maximum(low, LEAST_SD)
    if ratios.max() <= WIDE:
        return ()
    return (
        f"the held-out rows are predicted about as well with one sd anywhere from "
        f"{low[ratios.argmax()]:.2g} to {high[ratios.argmax()]:.2g}, so the chosen sds and the "
        "standard errors mean little; the default method estimates them",
    )


def hold_out(family: Family, seed: int, cells: Cells) -> Cells:
    """Each cell's training rows, then its held-out rows."""
    size, total = (
        whole_numbers(cells.sums.size, "held out"),
        whole_numbers(cells.sums.total, "held out"),
    )
    keys, share = cell_keys(cells), np.full(len(cells), HELD_OUT)
    first, second = (uniforms(keys, seed, Purpose.HOLD_OUT, stream) for stream in (0, 1))
    if family.name == "binomial":
        held_total = binomial_quantile(first, total, share)
        held_size = held_total + binomial_quantile(second, size - total, share)
    else:  # under the model, each of a cell's events is as likely to be in any of its rows
        held_size = binomial_quantile(first, size, share)
        held_total = binomial_quantile(second, total, held_size / size)
    held = Sums(*(part * held_size / size for part in cells.sums))
    held = held._replace(size=held_size, total=held_total)
    both = zip(cells.sums._replace(size=size, total=total), held, strict=True)
    sums = Sums(*(np.column_stack([everything - part, part]).ravel() for everything, part in both))
    return replace(cells.take(np.repeat(np.arange(len(cells)), 2)), sums=sums)


@dataclass(frozen=True)
class Training:
    """Taylor sites of the training cells. If `scored`, their constant is the copies' likelihood."""

    family: Family
    scored: bool = False

    @property
    def warm_up(self) -> tuple[Rule, ...]:
        return (self,)

    def sites(self, inputs: SiteInputs) -> Sites:
        sites = Taylor(self.family).sites(inputs._replace(groups=_half(inputs.groups, 0)))
        if self.scored:
            assert sites.pivot is not None
            held = _half(inputs.groups, 1)
            predictor = held.predictor(inputs.beta) + sites.pivot[held.group]
            form = self.family.canonical
            cumulant = form.on_grid(predictor[None, None], np.zeros((1, 1)))[0].ravel()
            sites.gram[0, 0] = -2 * (held.total @ predictor - held.size @ cumulant)
        return sites


def _half(groups: Groups, which: int) -> Groups:
    pattern, size, total = (part[which::2] for part in (groups.pattern, groups.size, groups.total))
    return replace(groups, start=groups.start // 2, pattern=pattern, size=size, total=total)


def _score(start: Parameters, problem: Problem) -> float:
    """The held-out log-likelihood: what it adds to two runs of sweeps that are otherwise alike."""
    beta = _coefficients(problem, Training(problem.family), start, ROUGH)[0]
    point = problem.layout.point(beta, start.theta)
    without, scored = (
        problem.forest.converge_sites(
            SweepRequest(point, Training(problem.family, flag), restart=True)
        )
        for flag in (False, True)
    )
    return float(without.gram[0, 0] - scored.gram[0, 0]) / 2


def _coefficients(
    problem: Problem, rule: Rule, start: Parameters, goal: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Solve the weighted normal equations at a fixed θ: β, its covariance, and whether it rests."""
    (beta, theta), size = start, 10.0
    space = Space(problem.layout, problem.forest.statistics.reach)
    ridge = 1e-9 * np.eye(len(beta))  # all rows of a rare category may be held out
    for _ in range(MAX_STEPS):
        noise = max(size / 10, goal / 5)
        totals = problem.converge_sites(
            SweepRequest(problem.layout.point(beta, theta), rule, noise)
        )
        covariance = inverse(totals.gram[1:, 1:] + ridge)
        step = covariance @ totals.gram[0, 1:]
        size = math.sqrt(max(step @ totals.gram[0, 1:], 0))
        beta = beta + step * space.trusted_share(np.append(beta, theta), np.append(step, 0 * theta))
        if max(size, math.sqrt(totals.remaining)) <= goal:
            return beta, covariance, True
    return beta, covariance, False
