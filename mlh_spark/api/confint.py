"""Confidence intervals of a model's parameters: Wald's, or by the profile likelihood."""

import math

from mlh_spark.api.problem import problem_for
from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.planning import Planned, planned
from mlh_spark.errors import InputError
from mlh_spark.methods import find_method
from mlh_spark.methods.gaussian import GaussianLikelihood
from mlh_spark.methods.intervals import likelihood_profile, profile_intervals
from mlh_spark.methods.options import Options
from mlh_spark.methods.parameter_keys import ParameterKey
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.inference import check_maximum_likelihood, likelihood_error, parameter_names

Intervals = dict[ParameterKey, tuple[float, float]]

SAME_LIKELIHOOD = 0.02  # how far a second evaluation of the maximum may be from the fit's
NOT_TRAINING_ROWS = "a profile needs the rows that the model was fitted to, but these "


def wald_intervals(fitted: Fitted, deviate: float) -> Intervals:
    """Of the coefficients alone: the estimate of a variance is far from normal."""
    pairs = enumerate(zip(fitted.coefficients, fitted.std_errors, strict=True))
    return {
        ("fixed", column): (estimate - deviate * error, estimate + deviate * error)
        for column, (estimate, error) in pairs
    }


def profiled_intervals(fitted: Fitted, frame: Frame, deviate: float) -> tuple[Intervals, list[str]]:
    """The intervals of all estimated parameters, from the training rows, and any warnings."""
    check_maximum_likelihood(fitted, "the model")
    if any(warning.startswith("separation") for warning in fitted.warnings):
        raise InputError(
            "the likelihood has no maximum to profile, as a term separates the response; "
            "remove that term, or merge its categories"
        )
    if fitted.solver == "iterative":
        raise InputError(
            "the iterative solver's likelihood is too rough to profile; fit with --solver exact, "
            "or leave out the data for Wald intervals"
        )
    method, names = find_method(fitted.method, fitted.family.name), parameter_names(fitted)
    options = Options(fitted.diagnostics.get("seed", 0), solver=fitted.solver)
    spec, trees = fitted.encoding.spec, fitted.encoding.trees
    with planned(frame, spec, method, "auto", options.seed, trees) as data:
        _check_rows(fitted, data)
        problem, _ = problem_for(frame, data, method, options, fitted)
        start = problem.start
        if start is None:
            raise InputError(NOT_TRAINING_ROWS + "give other terms or levels")
        if problem.crossed:  # a fit begins roughly, but a profile begins at the maximum
            problem.crossed.solver.accuracy = problem.crossed.solver.full_accuracy
        if fitted.method == "reml":
            _check_likelihood(fitted, GaussianLikelihood(problem, True)(start.theta, 0).value)
        profile = likelihood_profile(problem, start, exact=fitted.method == "ml")
        if profile is None:
            raise InputError("the likelihood's maximum was not found again, so it has no profile")
        if fitted.method != "reml":
            _check_likelihood(fitted, profile.top.value)
        found = profile_intervals(problem, profile, names, deviate)
    lost = [names[key] for key, ends in found.items() if any(map(math.isnan, ends))]
    return found, [f"the profile of {name} was not followed to both ends" for name in lost]


def _check_rows(fitted: Fitted, data: Planned) -> None:
    if data.prepared.rows != fitted.rows:
        raise InputError(
            NOT_TRAINING_ROWS + f"have {data.prepared.rows:,} usable rows, not {fitted.rows:,}"
        )


def _check_likelihood(fitted: Fitted, value: float) -> None:
    assert fitted.log_likelihood is not None
    allowed = SAME_LIKELIHOOD + likelihood_error(fitted) + 1e-9 * abs(value)
    if not abs(value - fitted.log_likelihood) <= allowed:
        raise InputError(
            NOT_TRAINING_ROWS
            + f"have a log-likelihood of {value:,.2f}, not {fitted.log_likelihood:,.2f}"
        )
