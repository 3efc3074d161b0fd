"""Fits side by side: information criteria, and a likelihood-ratio test against the next smaller."""

import math
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any, NamedTuple

from mlh_spark.errors import InputError
from mlh_spark.io.text_table import format_table
from mlh_spark.messages import worded
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.inference import (
    aic,
    bic,
    check_maximum_likelihood,
    likelihood_error,
    parameter_count,
    parameter_names,
    response_difference,
)
from mlh_spark.model.summary_text import format_p_value

COLUMNS = ("parameters", "log_likelihood", "aic", "bic", "chi_square", "df", "p_value", "boundary")
NEGLIGIBLE_ERROR = 0.05  # in a difference of log-likelihoods
CLEAR = 3.0  # a difference must be this many times its likely error
DISCRETE = ("proportion", "count")


class NamedFit(NamedTuple):
    name: str  # for messages
    fitted: Fitted


class ModelComparison(dict[str, Any]):
    """The JSON object of `mlh compare --json`. It prints as a table."""

    def __init__(self, fits: Sequence[NamedFit]) -> None:
        """The fits have passed `check_comparable`. The rows go from few parameters to many."""
        order = sorted(range(len(fits)), key=lambda at: parameter_count(fits[at].fitted) or 0)
        rows, notes = [_row(fits[place]) for place in order], []
        for row, (small, large) in zip(rows[1:], pairwise(order), strict=True):
            test, more = _test(fits[small], fits[large])
            row.update(test)
            notes += more
        super().__init__(models=rows, warnings=[worded(note) for note in notes])
        self.order = order

    def __str__(self) -> str:
        def cell(value: float | None, style: str) -> str:
            return "" if value is None else format(value, style)

        header = ["Model", "Parameters", "Log-lik.", "AIC", "BIC", "Chi-sq.", "Df", "Pr(>Chi-sq.)"]
        rows = [
            [
                row["model"],
                row["parameters"],
                *(cell(row[key], ",.2f") for key in ("log_likelihood", "aic", "bic", "chi_square")),
                row["df"],
                format_p_value(row["p_value"]),
            ]
            for row in self["models"]
        ]
        formulas = [[row["model"], row["family"], row["formula"]] for row in self["models"]]
        legend = format_table(["Model", "Family", "Formula"], formulas, left=3)
        return f"{legend}\n\n{format_table(header, rows)}"

    __repr__ = __str__


def check_comparable(fits: Sequence[NamedFit]) -> None:
    """Refuse likelihoods that are not maxima, or not of the same thing."""
    for name, fitted in fits:
        check_maximum_likelihood(fitted, name)
        if parameter_count(fitted) is None:
            raise InputError(f"{name} does not record how many parameters it has; fit it again")
    for (name, one), (other_name, other) in combinations(fits, 2):
        if reason := response_difference(one, other) or _likelihood_difference(one, other):
            raise InputError(f"{name} and {other_name} cannot be compared: {reason}")


def _likelihood_difference(one: Fitted, other: Fitted) -> str | None:
    if (one.family.support in DISCRETE) != (other.family.support in DISCRETE):
        return (
            f"a {one.family.name} and a {other.family.name} likelihood are in different units, "
            "as one is a probability and the other a density"
        )
    methods = {one.method, other.method}
    if methods == {"reml"} and _fixed_part(one) != _fixed_part(other):
        return (
            "they are REML fits with different fixed effects, so their likelihoods are of "
            "different things; fit both with --method ml"
        )
    if "reml" in methods and len(methods) > 1:
        return "only one of them is a REML fit; fit both with --method ml"
    if one.family.support in DISCRETE and len(methods) > 1:
        return "ep's likelihood is an approximation and ml's is exact; fit both by one method"
    return None


def _fixed_part(fitted: Fitted) -> tuple[set[frozenset[str]], set[str]]:
    """The columns and the offsets."""
    columns = set(map(_factors, fitted.encoding.fixed_names))
    return columns, {offset.name for offset in fitted.encoding.spec.parsed.offsets}


def _row(fit: NamedFit) -> dict[str, Any]:
    fitted = fit.fitted
    values = parameter_count(fitted), fitted.log_likelihood, aic(fitted), bic(fitted)
    labels = {"model": fit.name, "formula": fitted.encoding.formula, "family": fitted.family.name}
    return labels | dict(zip(COLUMNS, [*values, None, None, None, False], strict=True))


def _test(smaller: NamedFit, larger: NamedFit) -> tuple[dict[str, Any], list[str]]:
    """The columns of the test, if there is one, and what its reader must know."""
    from scipy.special import chdtrc, chdtri

    small, large, pair = smaller.fitted, larger.fitted, f"{larger.name} against {smaller.name}"
    assert small.log_likelihood is not None and large.log_likelihood is not None
    gain = large.log_likelihood - small.log_likelihood
    df = (parameter_count(large) or 0) - (parameter_count(small) or 0)
    # The gains at which the likelihood, AIC and a test at 5% change sides.
    notes = _judge_error(small, large, pair, gain, [0, df, chdtri(df, 0.05) / 2] if df else [0])

    families = small.family.name, large.family.name
    slack = NEGLIGIBLE_ERROR + 1e-9 * abs(small.log_likelihood)
    if not df:
        reason = "they have the same number of parameters"
    elif families[0] != families[1] and families != ("poisson", "negbinomial"):
        reason = "neither family is a case of the other"
    elif gain < -slack:
        reason = "the larger model has the lower likelihood, so it does not contain the smaller"
    else:
        chi_square, boundary = 2 * max(gain, 0.0), _variances(large) > _variances(small)
        if lacking := _lacking(small, large):
            notes.append(
                f"the test of {pair} holds only if the smaller model is a case of the larger, "
                f"which has no {lacking}"
            )
        if boundary:
            notes.append(
                f"the test of {pair} is on the boundary, as a variance cannot be below 0: its "
                "p-value is conservative" + ", by a factor of about 2" * (df == 1)
            )
        values = chi_square, df, float(chdtrc(df, chi_square)), boundary
        return dict(zip(COLUMNS[-4:], values, strict=True)), notes
    return {}, [*notes, f"there is no test of {pair}, as {reason}; compare their AIC"]


def _judge_error(
    small: Fitted, large: Fitted, pair: str, gain: float, turning_points: Sequence[float]
) -> list[str]:
    error = math.hypot(likelihood_error(small), likelihood_error(large))
    if error <= NEGLIGIBLE_ERROR:
        return []
    if min(abs(gain - point) for point in turning_points) < CLEAR * error:
        iterative = any("log_likelihood_error" in each.diagnostics for each in (small, large))
        raise InputError(
            f"the likelihoods are too rough to judge {pair}: they differ by {gain:.3g}, give or "
            f"take {error:.2g}; {'fit both with --solver exact, or ' * iterative}compare their "
            "losses on held-out rows"
        )
    return [f"the log-likelihoods of {pair} are approximate: their difference is ± {error:.2g}"]


def _variances(fitted: Fitted) -> int:
    """How many parameters have 0 as an end of their range. 1 / shape is the variance of counts."""
    count = sum(key[0] == "sd" for key in parameter_names(fitted))
    return count + (fitted.family.support == "count" and fitted.family.shape is not None)


def _lacking(small: Fitted, large: Fitted) -> str | None:
    """A part of the smaller model that the larger does not name."""
    (_, offsets), (more_columns, other_offsets) = _fixed_part(small), _fixed_part(large)
    if offsets != other_offsets:
        return "equal offset"
    absent = [name for name in small.encoding.fixed_names if _factors(name) not in more_columns]
    names = set(parameter_names(large).values())
    absent += [
        name
        for key, name in parameter_names(small).items()
        if key[0] != "fixed" and name not in names
    ]
    return repr(absent[0]) if absent else None


def _factors(column: str) -> frozenset[str]:
    """So that `a:b` is `b:a`."""
    return frozenset(column.split(":"))
