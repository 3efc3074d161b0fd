"""From checked rows to a result: scale the design, fit, and return to the user's units."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from mlh_spark.arrays.orthonormal import orthonormal_basis
from mlh_spark.contingency import truncation
from mlh_spark.contingency.igls import IglsEstimate, sampling_theta
from mlh_spark.contingency.responses import ZERO_CORRECTION, ResponseFunctions, response_functions
from mlh_spark.contingency.result import TablesFit
from mlh_spark.contingency.sample import CovarianceParameters, stack_tables
from mlh_spark.encoding.columns import listing
from mlh_spark.errors import InputError

log = logging.getLogger(__name__)

ABSORBED_SHARE = 0.25  # of a level-2 variance, past which sampling variance in it gets a warning
MIN_TABLES = 3
MAX_PARAMETERS = 500
MAX_TABLE_SIZE = 2000  # rows × functions²
MAX_ELEMENTS = 200_000_000  # of the arrays that are kept for all tables


@dataclass(frozen=True)
class TableRows:
    """The usable rows of the input: one for each subpopulation of each table."""

    formula: str
    counts: np.ndarray  # (n, r)
    categories: list[str]
    table: np.ndarray  # (n,) codes from 0, with none unused
    table_name: str
    subpopulation: np.ndarray  # (n,) likewise
    subpopulation_names: list[str]
    fixed: np.ndarray  # (n, p)
    fixed_names: list[str]
    random: np.ndarray  # (n, q)
    random_names: list[str]
    blocks: list[list[int]]  # random columns in one list are correlated
    warnings: list[str]


def fit_rows(rows: TableRows, function: str, rule: str | float, engine: str) -> TablesFit:
    """Fit the multilevel model of the rows' response functions."""
    m = len(rows.categories) - 1
    _check_size(rows, m)
    fixed = orthonormal_basis(rows.fixed)
    if not fixed.kept:
        raise InputError("the formula has no fixed term; keep the intercept, or add a covariate")
    fixed_names = [rows.fixed_names[place] for place in fixed.kept]
    random_scale = _random_scale(rows)
    responses = response_functions(rows.counts, function)
    _check_variation(responses, fixed.columns)

    parameters = CovarianceParameters.of(rows.blocks, m, len(rows.subpopulation_names))
    random = rows.random @ random_scale
    stacks = stack_tables(responses, fixed.columns, random, rows.table, rows.subpopulation)
    log.info("fitting %s tables", f"{rows.table.max() + 1:,}")
    fit = truncation.estimate(stacks, parameters, rule)

    to_fixed, to_random = (np.kron(np.eye(m), part) for part in (fixed.transform, random_scale))
    gamma = to_fixed @ fit.state.gamma
    errors = np.sqrt(np.diag(to_fixed @ fit.state.gamma_covariance @ to_fixed.T))
    labels = _for_each_function(fixed_names, rows.categories)
    random_table = list(_random_parameters(fit, parameters, to_random, rows))
    inadmissible = list(_inadmissible(fit, parameters, random_table, rule))
    terms = _for_each_function(rows.random_names, rows.categories)
    dropped = fit.state.step.directions[fit.rank :]
    lost = dropped.T @ dropped @ sampling_theta(stacks, parameters)
    both = parameters.level_two(np.stack([fit.state.theta, -lost]))
    covariance, absorbed = to_random @ both @ to_random.T
    return TablesFit(
        formula=rows.formula,
        function=function,
        categories=rows.categories,
        engine=engine,
        rows=len(rows.counts),
        table_name=rows.table_name,
        tables=int(rows.table.max()) + 1,
        fixed=[
            {"term": term, "estimate": estimate, "std_error": error}
            for term, estimate, error in zip(labels, gamma.tolist(), errors.tolist(), strict=True)
        ],
        random=random_table,
        terms=terms,
        covariance=covariance,
        truncate=rule,
        singular_values=fit.state.step.singular_values.tolist(),
        rank=fit.rank,
        admissible=not inadmissible,
        converged=fit.converged,
        iterations=fit.rounds,
        warnings=[
            *rows.warnings,
            *_notes(rows, fixed_names, responses, function, fit),
            *_inflated(terms, np.diag(covariance), np.diag(absorbed)),
            *inadmissible,
        ],
    )


def _check_size(rows: TableRows, m: int) -> None:
    sizes = np.bincount(rows.table)
    effects = m * max(map(len, rows.blocks))
    needed = max(MIN_TABLES, effects + 1)
    if len(sizes) < needed:
        raise InputError(
            f"too few tables: {rows.table_name!r} has {len(sizes)}, and estimating how these "
            f"effects vary between tables needs at least {needed}"
        )
    subpopulations = len(rows.subpopulation_names)
    blocks = [m * len(block) for block in rows.blocks] + [m] * subpopulations
    count = sum(size * (size + 1) // 2 for size in blocks)
    if count > MAX_PARAMETERS:
        raise InputError(
            f"the model has {count:,} random parameters, and the limit is {MAX_PARAMETERS}; "
            "use fewer categories, subpopulations or random terms"
        )
    if sizes.max() * m**2 > MAX_TABLE_SIZE:
        raise InputError(
            f"a table of {rows.table_name!r} has {sizes.max():,} rows, and the limit with "
            f"{m + 1} categories is {MAX_TABLE_SIZE // m**2:,}; give each subpopulation one row "
            "of summed counts, or use `mlh fit`"
        )
    width = m**2 * (rows.fixed.shape[1] + rows.random.shape[1]) + subpopulations
    if int(sizes @ sizes) * m**2 + len(rows.table) * width > MAX_ELEMENTS:
        raise InputError(
            f"{len(sizes):,} tables of up to {sizes.max():,} rows are too many to fit in memory; "
            "`mlh fit` with cbind(…) has no such limit"
        )


def _check_variation(responses: ResponseFunctions, basis: np.ndarray) -> None:
    residuals = responses.values - basis @ (basis.T @ responses.values)
    spread = np.linalg.eigvalsh(residuals.T @ residuals)
    if spread[0] <= max(1e-20 * np.sum(responses.values**2), 1e-13 * spread[-1]):
        raise InputError(
            "the fixed terms fit the counts of a category exactly, so there is no variation to "
            "estimate; a category may be always empty, or the formula may have a term for each row"
        )


def _random_scale(rows: TableRows) -> np.ndarray:
    """A change of the random columns that makes each block orthogonal, with rows at most 1 long.

    Truncation prefers a short θ, so it would otherwise depend on the covariates' units. An
    intercept or an indicator on its own, as in the paper, is left as it is.
    """
    scale = np.zeros((rows.random.shape[1],) * 2)
    for block in rows.blocks:
        basis = orthonormal_basis(rows.random[:, block])
        if len(basis.kept) < len(block):
            names = [rows.random_names[c] for at, c in enumerate(block) if at not in basis.kept]
            raise InputError(
                f"the random term {listing(names)} is constant or a combination of the others; "
                "leave it out"
            )
        scale[np.ix_(block, block)] = basis.transform / np.linalg.norm(basis.columns, axis=1).max()
    return scale


def _for_each_function(names: list[str], categories: list[str]) -> list[str]:
    if len(categories) == 2:
        return names
    return [f"{category}~{name}" for category in categories[:-1] for name in names]


def _random_parameters(
    fit: IglsEstimate, parameters: CovarianceParameters, to_random: np.ndarray, rows: TableRows
) -> Iterator[dict[str, Any]]:
    """Each variance and covariance is linear in θ, which gives its standard error."""
    covariance, units = fit.state.step.covariance(fit.rank), np.eye(parameters.count)

    def entry(level: int, loadings: np.ndarray, names: list[str], a: int, b: int) -> dict[str, Any]:
        weights = loadings[:, a, b]
        return {
            "level": level,
            "term": f"var({names[a]})" if a == b else f"cov({names[a]}, {names[b]})",
            "estimate": float(weights @ fit.state.theta),
            "std_error": float(np.sqrt(max(weights @ covariance @ weights, 0))),
        }

    level_two = to_random @ parameters.level_two(units) @ to_random.T
    names = _for_each_function(rows.random_names, rows.categories)
    for a, b in np.argwhere(np.triu(parameters.between.any(0))):
        yield entry(2, level_two, names, a, b)
    level_one = parameters.level_one(units)
    for place, subpopulation in enumerate(rows.subpopulation_names):
        names = _for_each_function([subpopulation], rows.categories)
        for a, b in combinations_with_replacement(range(len(names)), 2):
            yield entry(1, level_one[:, place], names, a, b)


def _inadmissible(
    fit: IglsEstimate,
    parameters: CovarianceParameters,
    random: list[dict[str, Any]],
    rule: str | float,
) -> Iterator[str]:
    advice = "it may be 0, or too small to see in these tables"
    if rule != "auto":
        advice = "try --truncate auto"
    theta = fit.state.theta
    for level, matrices in ((2, parameters.level_two(theta)), (1, parameters.level_one(theta))):
        variances = [r for r in random if r["level"] == level and r["term"].startswith("var")]
        negative = [row for row in variances if row["estimate"] < 0]
        for row in negative:
            yield (
                f"inadmissible estimate: the level-{level} variance {row['term']} is negative "
                f"({row['estimate']:.4g}, standard error {row['std_error']:.3g}); {advice}"
            )
        if not negative and not truncation.is_admissible(matrices):
            yield (
                f"inadmissible estimate: the level-{level} covariances give a combination of "
                f"effects a negative variance, as a correlation beyond ±1 does; {advice}"
            )


def _inflated(terms: list[str], variances: np.ndarray, absorbed: np.ndarray) -> Iterator[str]:
    """`absorbed` is what each variance would lose if the directions that truncation sets to 0 had
    the values that multinomial sampling gives them.
    """
    for term, variance, extra in zip(terms, variances, absorbed, strict=True):
        if 0 < ABSORBED_SHARE * variance < extra:
            yield (
                f"about {extra:.2g} of the level-2 variance var({term}) = {variance:.2g} is "
                "sampling variance that cannot be told from it, so the tables may differ much less"
            )


def _notes(
    rows: TableRows,
    fixed_names: list[str],
    responses: ResponseFunctions,
    function: str,
    fit: IglsEstimate,
) -> Iterator[str]:
    if dropped := [name for name in rows.fixed_names if name not in fixed_names]:
        yield f"dropped {listing(dropped)}: constant, or a combination of the other fixed terms"
    if zeros := int(responses.corrected.sum()):
        use = (
            "" if function == "logit" else " for the starting weights; proportions are as observed"
        )
        yield (
            f"{zeros:,} of {len(rows.counts):,} rows had a zero count: the correction adds "
            f"{ZERO_CORRECTION} to every count of such a row{use}"
        )
    if fit.constrained:
        yield (
            "no truncation converges, as happens when the variance step gives inadmissible "
            "covariances; this fit holds them admissible, so a variance may be 0 or a correlation "
            "±1, and the standard errors may be too small"
        )
    if not fit.converged:
        yield f"the fit did not converge in {fit.rounds} rounds; these are its last estimates"
