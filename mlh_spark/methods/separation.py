"""Separation: directions of β along which the likelihood rises for ever, and a weak prior on them.

Whether such a direction exists does not depend on the random effects, so it is sought by Newton's
method on the plain regression. Along it the information dies away while the steps stay long.

The prior is on those directions alone, so the other coefficients are still the likelihood's. It is
normal, with the scale that Gelman, Jakulin, Pittau and Su (2008) give to their Cauchy prior.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.families import FAMILIES, Family
from mlh_spark.core.sites import SiteInputs, Sites, weighted_gram
from mlh_spark.core.tree import Groups
from mlh_spark.encoding.columns import listing
from mlh_spark.methods import Method
from mlh_spark.methods.prior import CoefficientPrior
from mlh_spark.methods.problem import Estimate, Problem
from mlh_spark.methods.steps import Space

log = logging.getLogger(__name__)

PRIOR_SD = 2.5  # on the link's scale
FLAT = 1e-11  # the share of its first information that a separated direction keeps
LEVEL = 1e-6  # and the gradient along it, as a share of that information
STEP_TOLERANCE = 1e-3  # a Newton step on the link's scale
MAX_STEPS = 150
INFORMED = 2.0  # the information, in events, of rows that still bear on a direction
NEGLIGIBLE = 5e-3  # a term's part in a direction of length 1
SUSPECT = 10.0  # a standard error on the link's scale that calls for the search
CHEAP = 2e7  # patterns × columns², up to which the search comes before the fit
BLOCK_VALUES = 1 << 20  # of the design that are made at one time
# These end by themselves on separated data, and take too few passes to hide the search.
FAST_METHODS = ("ep", "kf", "mql1")
_REGRESSIONS = {"proportion": "binomial", "count": "poisson"}  # by `Family.support`

CellSums = Callable[[Groups], np.ndarray]
"""A (1 + p, 1 + p) matrix that adds up over cells, and is linear in their sizes and totals."""


def fit_with_separation(
    problem: Problem, method: Method, names: Sequence[str]
) -> tuple[Problem, Estimate]:
    """Run a method, under the weak prior if terms separate the response.

    Parameters
    ----------
    problem : Problem
        What to fit.
    method : Method
        The estimator.
    names : sequence of str
        The coefficients' names.

    Returns
    -------
    Problem, Estimate
        The problem with its prior, if it needed one, and the estimate. A warning states the prior.
        The log-likelihood is that of the data alone.
    """
    fit = method.load()
    if problem.family.support not in _REGRESSIONS or not len(names):
        return problem, fit(problem)
    cells, first = problem.forest.cells, None
    cheap = cells is not None and len(cells.patterns.offset) * (len(names) + 3) ** 2 <= CHEAP
    if method.name in FAST_METHODS and not cheap:
        first = fit(problem)
        errors = np.sqrt(np.abs(np.diag(first.covariance))) * problem.forest.statistics.reach
        if first.converged and errors.max() < SUSPECT:
            return problem, first
        log.info("looking for terms that separate the response")

    add_up = _summation(problem)
    start = first.parameters.beta if first and first.converged else problem.flat
    directions = _separated_directions(problem, add_up, start)
    prior, terms = _weak_prior(problem, add_up, directions, names)
    if prior is None:
        return problem, first or fit(problem)
    problem = replace(problem, prior=prior)
    estimate = fit(problem)
    if (value := estimate.log_likelihood) is not None:
        value += prior.penalty(estimate.parameters.beta)
    warning = (
        f"separation: {listing(terms)} can predict the response of some rows perfectly, so the "
        f"likelihood has no maximum; a weak prior on that effect alone, normal with sd "
        f"{PRIOR_SD:g} on the {problem.family.link_name} scale, keeps it finite"
    )
    return problem, replace(estimate, log_likelihood=value, warnings=(*estimate.warnings, warning))


def _separated_directions(
    problem: Problem, add_up: Callable[[CellSums], np.ndarray], beta: np.ndarray
) -> np.ndarray:
    """(p, k) orthonormal: the directions that change only the perfectly predicted rows."""
    family, reach = FAMILIES[_REGRESSIONS[problem.family.support]], problem.forest.statistics.reach
    space, no_theta = Space(problem.layout, reach), np.zeros(len(problem.layout))
    unit = np.trace(add_up(partial(_regression_gram, family, problem.flat))) / len(beta)
    for _ in range(MAX_STEPS):
        gram = add_up(partial(_regression_gram, family, beta)) / unit
        if not np.isfinite(gram).all():
            break
        information, axes = np.linalg.eigh(gram[1:, 1:])
        gradient = gram[0, 1:] @ axes
        flat = (information < FLAT) & (np.abs(gradient) < LEVEL)
        step = axes @ (~flat * gradient / np.maximum(information, FLAT))
        if (np.abs(step) * reach).max() < STEP_TOLERANCE:
            return _without_outliers(family, add_up, beta, axes[:, flat], unit)
        share = space.trusted_share(np.append(beta, no_theta), np.append(step, no_theta))
        beta = beta + share * step
    return np.zeros((len(beta), 0))


def _without_outliers(
    family: Family,
    add_up: Callable[[CellSums], np.ndarray],
    beta: np.ndarray,
    directions: np.ndarray,
    unit: float,
) -> np.ndarray:
    """Leave out a direction that only looks flat because one far outlier has set its scale.

    Many rows that are not perfectly predicted still move along it, each very little.
    """
    if not directions.size:
        return directions
    sums = add_up(partial(_moves, family, beta, directions))
    absolute, squares = sums[:2, : directions.shape[1]]
    return directions[:, absolute**2 < INFORMED * (squares + FLAT**2 * unit)]


def _weak_prior(
    problem: Problem,
    add_up: Callable[[CellSums], np.ndarray],
    directions: np.ndarray,
    names: Sequence[str],
) -> tuple[CoefficientPrior | None, list[str]]:
    """The prior on these directions, and the terms that they move.

    Each direction is written with as few terms as it can be. As a rule that is one term, whose
    coefficient then has the prior. Where a factor's reference category is separated it is all the
    factor's terms, and their mean has it. The intercept never has one.
    """
    if not directions.size:
        return None, []
    steps = _unit_steps(problem, add_up) * (np.array(names) != "Intercept")
    scaled = steps[:, None] * problem.forest.coordinates.fixed
    axes, lengths, _ = np.linalg.svd(scaled @ directions, full_matrices=False)
    basis = _echelon_form(axes[:, lengths > 1e-4].T)
    if not len(basis):
        return None, []
    contrasts = np.linalg.pinv(basis.T) @ scaled / PRIOR_SD
    terms = [names[place] for place in np.flatnonzero(basis.any(axis=0)).tolist()]
    return CoefficientPrior(contrasts, problem.flat, directions), terms


def _unit_steps(problem: Problem, add_up: Callable[[CellSums], np.ndarray]) -> np.ndarray:
    """A typical change of each column: 2 · its variance ÷ its mean absolute deviation.

    That is the gap of a column with two values, however rare one is, and 2.5 sd of a normal one.
    """
    statistics = problem.forest.statistics
    to_columns = np.linalg.inv(problem.forest.coordinates.fixed)
    means = statistics.columns @ to_columns / statistics.size.sum()
    absolute, squares = add_up(partial(_deviations, to_columns, means))[:2, 1:]
    constant = absolute <= 1e-13 * np.abs(means) * statistics.size.sum()
    return np.where(constant, np.abs(means), 2 * squares / np.where(constant, 1, absolute))


def _echelon_form(rows: np.ndarray) -> np.ndarray:
    """The reduced basis of these orthonormal rows' span, each row with 1 as its largest entry."""
    rows, done = rows.copy(), 0
    for column in range(rows.shape[1]):
        if np.abs(rows[done:, column]).max(initial=0) > NEGLIGIBLE:
            pivot = done + np.abs(rows[done:, column]).argmax()
            row = rows[pivot] / rows[pivot, column]
            rows[pivot] = rows[done]
            rows -= np.outer(rows[:, column], row)
            rows[done], done = row, done + 1
    rows /= np.abs(rows).max(axis=1, keepdims=True)
    return np.where(np.abs(rows) > NEGLIGIBLE, rows, 0)


def _regression_gram(family: Family, beta: np.ndarray, groups: Groups) -> np.ndarray:
    """The plain regression's gradient in the first row, and its information below."""
    mean = family.mean(groups.predictor(beta))
    residuals = np.bincount(groups.pattern, groups.total - groups.size * mean, len(groups.fixed))
    gram = np.zeros((1 + len(beta), 1 + len(beta)))
    gram[0, 1:] = residuals @ groups.fixed
    gram[1:, 1:] = weighted_gram(groups, groups.size * family.variance(mean))
    return gram


def _moves(family: Family, beta: np.ndarray, directions: np.ndarray, groups: Groups) -> np.ndarray:
    """Σ w |x'd| of each direction d in the first row, and Σ w (x'd)² in the second."""
    weight = groups.size * family.variance(family.mean(groups.predictor(beta)))
    weight = np.bincount(groups.pattern, weight, len(groups.fixed))
    sums = np.zeros((1 + len(beta), 1 + len(beta)))
    for place, direction in enumerate(directions.T):
        move = np.abs(groups.fixed @ direction)
        sums[:2, place] = weight @ move, weight @ move**2
    return sums


def _deviations(to_columns: np.ndarray, means: np.ndarray, groups: Groups) -> np.ndarray:
    """Σ |x − mean| of the user's columns in the first row, and Σ (x − mean)² in the second."""
    size = np.bincount(groups.pattern, groups.size, len(groups.fixed))
    sums, rows = np.zeros((1 + len(means),) * 2), 1 + BLOCK_VALUES // len(means)
    for start in range(0, len(size), rows):
        block = slice(start, start + rows)
        gaps = np.abs(groups.fixed[block] @ to_columns - means)
        sums[:2, 1:] += size[block] @ gaps, size[block] @ gaps**2
    return sums


def _summation(problem: Problem) -> Callable[[CellSums], np.ndarray]:
    """How to add a function up over all the cells: here if they are in memory, else in a sweep."""
    forest = problem.forest
    if (cells := forest.cells) is None:
        point = problem.layout.point(problem.flat, np.zeros(len(problem.layout)))
        request = partial(SweepRequest, point, restart=True)
        return lambda sums: forest.converge_sites(request(_Summing(sums))).gram
    count = len(cells.patterns.offset)
    pooled = Groups(
        node=np.zeros(1, int),
        direction=None,
        start=np.array([0, count]),
        pattern=np.arange(count),
        size=np.bincount(cells.pattern, cells.sums.size, count),
        total=np.bincount(cells.pattern, cells.sums.total, count),
        fixed=forest.coordinates.columns(cells.patterns.fixed),
        offset=cells.patterns.offset,
    )
    return lambda sums: sums(pooled)


@dataclass(frozen=True)
class _Summing:
    """A rule whose sites tell the tree nothing, so that a sweep only adds up their `gram`."""

    sums: CellSums
    warm_up: None = field(default=None, init=False)

    def sites(self, inputs: SiteInputs) -> Sites:
        shift = np.zeros((1 + len(inputs.beta), len(inputs.groups)))
        return Sites(inputs.beta, shift[0], shift, self.sums(inputs.groups))
