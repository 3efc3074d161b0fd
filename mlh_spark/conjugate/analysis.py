"""From checked rows to a result: the conditions for a proper posterior, the fit, the coverage."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.arrays.orthonormal import Basis, orthonormal_basis
from mlh_spark.conjugate import adm
from mlh_spark.conjugate.coverage import Coverage, Truth, simulate_coverage
from mlh_spark.conjugate.groups import GroupDesign
from mlh_spark.conjugate.request import ShrinkRequest
from mlh_spark.conjugate.result import Shrunken
from mlh_spark.encoding.columns import listing
from mlh_spark.errors import InputError
from mlh_spark.methods.tasks import Tasks

log = logging.getLogger(__name__)

_INFORMATIVE = {"binomial": "neither 0 nor all of their trials", "poisson": "above 0"}


@dataclass(frozen=True)
class GroupRows:
    """The usable rows of the input, one for each group."""

    ids: pa.Array
    response: np.ndarray  # (k,)
    size: np.ndarray  # (k,)
    design: np.ndarray  # (k, m); m is 0 with a known prior mean
    terms: list[str]
    warnings: list[str]


def shrink_rows(rows: GroupRows, request: ShrinkRequest, tasks: Tasks, engine: str) -> Shrunken:
    """Fit the model and, if asked, check the coverage of its intervals."""
    family, responses = request.family, rows.response[None]
    basis = orthonormal_basis(rows.design)
    known = request.prior_mean
    offset = 0.0 if known is None else float(family.link(np.array(known)))
    groups = GroupDesign(family, rows.size, basis.columns, offset)
    _check_proper(groups, rows, basis)

    log.info("fitting the %s model to %s groups", family.title, f"{len(rows.size):,}")
    mode = adm.find_mode(groups, responses)
    if not mode.found[0]:
        raise InputError(
            "the posterior has no mode that could be found; check the response and "
            f"--{family.size_name} for values of a wildly different size"
        )
    found = adm.posterior(groups, responses, mode, request.level)
    columns = {
        "observed": family.observed(rows.response, rows.size),
        family.size_name: rows.size,
        **{name: values[0] for name, values in found._asdict().items()},
    }
    if known is not None:
        columns["prior_mean"] = np.full(len(rows.size), known)  # not its trip through the link

    alpha, beta = float(mode.alpha[0]), basis.transform @ mode.beta[0]
    covariance = basis.transform @ mode.covariance[0] @ basis.transform.T
    warnings, overall = list(rows.warnings), None
    if request.coverage:
        true_alpha, true_beta = _true_values(request, rows.terms, alpha, beta)
        truth = Truth(true_alpha, offset + rows.design @ true_beta)
        log.info("simulating %s data sets", f"{request.coverage:,}")
        checked = simulate_coverage(
            groups, truth, request.level, request.coverage, request.seed, tasks
        )
        columns |= _coverage_columns(checked)
        overall = _overall_coverage(checked, request, true_alpha, true_beta)
        if checked.failed:
            warnings.append(
                f"{checked.failed:,} of {checked.simulations:,} simulated data sets could not be "
                "fitted, so the coverage is that of the others"
            )
    arrays = {"id": rows.ids, **{name: to_arrow(values) for name, values in columns.items()}}
    return Shrunken(
        family=family,
        level=request.level,
        alpha=alpha,
        alpha_sd=float(mode.information[0] ** -0.5),
        fixed=_regression(rows.terms, beta, np.sqrt(np.diag(covariance))),
        table=pa.Table.from_arrays(list(arrays.values()), list(arrays)),
        coverage=overall,
        engine=engine,
        warnings=warnings,
    )


def _check_proper(groups: GroupDesign, rows: GroupRows, basis: Basis) -> None:
    """The conditions of the paper's section 2.4, and that no coefficient runs off to infinity."""
    family, (count, width) = groups.family, rows.design.shape
    needed = width + 3 if family.name == "gaussian" else max(2, width)
    if count < needed:
        reason = f" (3 more than its {width} coefficients)" if needed == width + 3 > 3 else ""
        raise InputError(
            f"too few groups: the {family.title} model needs at least {needed}{reason} for a "
            f"proper posterior, and the data has {count}"
        )
    if len(basis.kept) < width:
        repeated = [term for place, term in enumerate(rows.terms) if place not in basis.kept]
        raise InputError(
            f"the covariates are not of full rank: {listing(repeated)} is constant or a "
            "combination of the others; leave it out"
        )
    informative = family.informative(rows.response, rows.size)
    if informative.sum() < 2:
        raise InputError(
            f"fewer than two groups have interior counts ({_INFORMATIVE[family.name]}): there "
            f"{'is 1' if informative.any() else 'are 0'}, and a proper posterior needs at least 2"
        )
    direction = groups.separation(rows.response)
    if direction is not None:
        sway = np.abs(basis.transform @ direction) * np.ptp(rows.design, axis=0)
        terms = [rows.terms[place] for place in np.flatnonzero(sway > 1e-6 * sway.max())]
        raise InputError(
            f"the covariates are not of full rank among the groups with interior counts, and "
            f"{listing(terms)} separates the groups with no successes or no failures, so the "
            "posterior is not proper; leave it out, or merge its categories"
        )


def _regression(terms: Sequence[str], beta: np.ndarray, errors: np.ndarray) -> list[dict[str, Any]]:
    return [
        {
            "term": term,
            "estimate": estimate,
            "std_error": error,
            "z": estimate / error,
            "p_value": math.erfc(abs(estimate / error) / math.sqrt(2)),
        }
        for term, estimate, error in zip(terms, beta.tolist(), errors.tolist(), strict=True)
    ]


def _true_values(
    request: ShrinkRequest, terms: list[str], alpha: float, beta: np.ndarray
) -> tuple[float, np.ndarray]:
    """The user's hyper-parameters for the simulation, and the fitted ones where they gave none."""
    if request.true_spread is not None:
        alpha = request.family.spread_sign * math.log(request.true_spread)
    if request.true_beta is None:
        return alpha, beta
    if len(request.true_beta) != len(terms):
        raise InputError(
            f"--true-beta needs {len(terms)} values, for {listing(terms)}, "
            f"and has {len(request.true_beta)}"
        )
    return alpha, np.array(request.true_beta)


def _coverage_columns(checked: Coverage) -> dict[str, np.ndarray]:
    return {
        "coverage": checked.rao_blackwell,
        "coverage_se": checked.rao_blackwell_se,
        "simple_coverage": checked.simple,
        "simple_coverage_se": checked.simple_se,
    }


def _overall_coverage(
    checked: Coverage, request: ShrinkRequest, alpha: float, beta: np.ndarray
) -> dict[str, Any]:
    family = request.family
    return {
        "simulations": checked.simulations,
        "failed": checked.failed,
        "seed": request.seed,
        family.spread_name: request.true_spread or math.exp(family.spread_sign * alpha),
        "beta": beta.tolist(),
        "mean": float(checked.rao_blackwell.mean()),
        "lowest": float(checked.rao_blackwell.min()),
        "simple_mean": float(checked.simple.mean()),
    }
