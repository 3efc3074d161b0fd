"""The rules for responses, trials and weights."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import strings, to_numpy
from mlh_spark.core.families import FAMILIES
from mlh_spark.encoding.problems import RowProblem
from mlh_spark.encoding.specification import Specification
from mlh_spark.encoding.validator import LARGEST, RowValidator, subject
from mlh_spark.encoding.values import as_numbers, dictionary_codes, read_labels
from mlh_spark.encoding.weights import flag, fraction_advice
from mlh_spark.formula.expressions import Expression

YES = ("1", "true", "yes", "y")
NO = ("0", "false", "no", "n")

_WHOLE = 1e-6  # how far arithmetic may take a count from a whole number
_PRINTED = 1e-3  # and how far a printed proportion times its trials may be, as in R


class BinaryLabels(NamedTuple):
    """The labels of a binary response for which the user named the success."""

    positive: str
    negative: str


class Responses(NamedTuple):
    """As in `Observations`, but for every row of a table; unusable rows hold anything."""

    response: np.ndarray
    trials: np.ndarray
    weight: np.ndarray


def read_responses(
    validator: RowValidator, spec: Specification, outcomes: BinaryLabels | None
) -> Responses:
    """Read the left side of the formula, and flag the rows where it is missing or impossible."""
    source = spec.parsed.response[0]
    trials = np.ones(validator.size)
    weights = validator.weights
    if spec.precision is not None:
        validator.read_precision(spec.precision)
    support = FAMILIES[spec.family].support
    if support == "real":
        response = validator.view().evaluate(source)
    elif support == "positive":
        response = _positive(validator, source)
    elif support == "count":
        response = _counts(validator, source, fraction_advice(spec))
    elif not spec.is_binary:
        response, trials = _successes(validator, spec)
    else:
        response = _binary(validator, source, outcomes, spec.weights)
        if weights is not None:
            response, trials, weights = _proportions(validator, source, response, weights)
    weight = validator.count.astype(float) if weights is None else weights * validator.count
    return Responses(response, trials, weight)


def read_trials(validator: RowValidator, spec: Specification) -> np.ndarray:
    """Each row's binomial trials, without its response where that is possible; else 1."""
    if spec.trials is not None:
        return _counts(validator, spec.trials)
    if len(spec.parsed.response) == 2:
        return _successes(validator, spec)[1]
    if not spec.is_binary or spec.weights is None:
        return np.ones(validator.size)
    return _counts(validator, spec.weights, "the weights of a binary response are its trials")


def synonyms(label: str) -> tuple[str, ...]:
    """The spellings of yes or of no, in lower case, if the label is one; else nothing."""
    return next((words for words in (YES, NO) if label.lower() in words), ())


def _counts(validator: RowValidator, source: Expression | str, advice: str = "") -> np.ndarray:
    view = validator.view()
    values = (
        view.numbers(source, logical=True) if isinstance(source, str) else view.evaluate(source)
    )
    counts = np.rint(values)
    negative, fractional = values < -_WHOLE, np.abs(values - counts) > _WHOLE
    validator.reject(negative, source, "a negative count")
    validator.reject(
        fractional & ~negative,
        source,
        "a count that is not a whole number",
        advice,
        misread=bool(advice),
    )
    return np.where(negative | fractional, np.nan, counts)


def _positive(validator: RowValidator, source: Expression) -> np.ndarray:
    values = validator.view().evaluate(source)
    advice = "model whether it is 0 apart, with the binomial family"
    validator.reject(values <= 0, source, "a zero or negative value", advice)
    validator.reject((values > 0) & (values < 1 / LARGEST), source, "a value too small to model")
    return np.where(values >= 1 / LARGEST, values, np.nan)


def _successes(validator: RowValidator, spec: Specification) -> tuple[np.ndarray, np.ndarray]:
    first, last = spec.parsed.response[0], spec.parsed.response[-1]
    successes = _counts(validator, first, fraction_advice(spec))
    if spec.trials is None:
        trials = successes + _counts(validator, last)
    else:
        trials = _counts(validator, spec.trials)
        excess = RowProblem(
            "impossible", subject(first), f"more successes than {spec.trials!r} allows"
        )
        validator.flag(successes > trials, excess, (*first.columns, spec.trials))
    validator.leave_out((trials == 0) & validator.usable, spec.trials or first, "no trials")
    return successes, trials


def _binary(
    validator: RowValidator, source: Expression, outcomes: BinaryLabels | None, weights: str | None
) -> np.ndarray:
    """1 and 0, and with weights also proportions."""
    if source.is_column:
        codes, dictionary = dictionary_codes(validator.column(source.name))
        values, missing = _outcomes(validator, dictionary, outcomes)
        values, missing = np.append(values, np.nan)[codes], np.append(missing, True)[codes]
        validator.leave_out(missing, source)
    else:
        values = validator.view().evaluate(source)
        missing = np.isnan(values)
    valid, advice = (values == 0) | (values == 1), ""
    if outcomes is not None:
        reason = f"a label other than {outcomes.positive!r} and {outcomes.negative!r}"
    elif weights is not None:
        valid, reason = (values >= 0) & (values <= 1), "neither a yes, a no nor a proportion"
        swap = f"{flag('trials', weights)} in place of {flag('weights', weights)}"
        advice = f"divide a percentage by 100, and for a count use {swap}"
    else:
        reason = "a value other than 0/1, true/false or yes/no"
        advice = (
            "counts need --trials or cbind(), proportions their trials as --weights, and "
            "measurements --family gaussian"
        )
    validator.reject(~valid & ~missing, source, reason, advice, misread=bool(advice))
    return values


def _outcomes(
    validator: RowValidator, dictionary: pa.Array, outcomes: BinaryLabels | None
) -> tuple[np.ndarray, np.ndarray]:
    """What each distinct value stands for (NaN if nothing), and which ones are missing."""
    numbers, missing, _ = as_numbers(dictionary, validator.conventions)
    values = numbers.copy() if outcomes is None else np.full(len(numbers), np.nan)
    labels = read_labels(dictionary, validator.conventions)
    for value, label in zip((1, 0), outcomes or (YES[0], NO[0]), strict=True):
        words = synonyms(label)
        text = pc.utf8_lower(labels.dictionary) if words else labels.dictionary
        hits = to_numpy(pc.is_in(text, value_set=strings(words or [label])))
        values[labels.rows_where(hits)] = value
    return values, missing & np.isnan(values)


def _proportions(
    validator: RowValidator, source: Expression, shares: np.ndarray, weights: np.ndarray
) -> Responses:
    """Read the weight of a proportion as its trials, as lme4 does.

    For a 0 or a 1 that is the same likelihood as a frequency weight, so each row decides alone.
    """
    proportion = (shares > 0) & (shares < 1)
    successes = np.where(proportion, shares, 0) * weights
    whole = np.rint(successes)
    exact = (np.abs(successes - whole) <= _PRINTED) & (whole > 0) & (whole <= weights)
    odd = RowProblem("odd", subject(source), "a proportion that is no whole share of its weight")
    validator.flag(proportion & ~exact & validator.usable, odd, source.columns)
    return Responses(
        response=np.where(proportion, np.where(exact, whole, successes), shares),
        trials=np.where(proportion, weights, 1.0),
        weight=np.where(proportion, 1.0, weights),
    )
