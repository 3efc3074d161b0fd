"""The rules for responses, trials and weights."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import strings, to_numpy
from mlh_spark.encoding.problems import Problem
from mlh_spark.encoding.specification import Specification
from mlh_spark.encoding.validator import Sheet, subject
from mlh_spark.encoding.values import as_numbers, dictionary_codes, read_labels
from mlh_spark.formula.expressions import Expression

YES = ("1", "true", "yes", "y")
NO = ("0", "false", "no", "n")

_WHOLE = 1e-6  # how far arithmetic may take a count from a whole number
_PRINTED = 1e-3  # and how far a printed proportion times its trials may be, as in R


class Outcomes(NamedTuple):
    """The labels of a binary response for which the user named the success."""

    positive: str
    negative: str


class Responses(NamedTuple):
    """As in `Observations`, but for every row of a sheet; unusable rows hold anything."""

    response: np.ndarray
    trials: np.ndarray
    weight: np.ndarray


def read_responses(sheet: Sheet, spec: Specification, outcomes: Outcomes | None) -> Responses:
    """Read the left side of the formula, and flag the rows where it is missing or impossible."""
    source = spec.parsed.response[0]
    trials = np.ones(sheet.size)
    weights = sheet.weights
    if spec.family == "gaussian":
        response = sheet.view().evaluate(source)
    elif spec.family == "poisson":
        response = _counts(sheet, source)
    elif not spec.is_binary:
        response, trials = _successes(sheet, spec)
    else:
        response = _binary(sheet, source, outcomes)
        if weights is not None:
            response, trials, weights = _proportions(sheet, source, response, weights)
    weight = sheet.count.astype(float) if weights is None else weights * sheet.count
    return Responses(response, trials, weight)


def synonyms(label: str) -> tuple[str, ...]:
    """The spellings of yes or of no, in lower case, if the label is one; else nothing."""
    return next((words for words in (YES, NO) if label.lower() in words), ())


def _counts(sheet: Sheet, source: Expression | str) -> np.ndarray:
    view = sheet.view()
    values = (
        view.numbers(source, logical=True) if isinstance(source, str) else view.evaluate(source)
    )
    counts = np.rint(values)
    negative, fractional = values < -_WHOLE, np.abs(values - counts) > _WHOLE
    sheet.reject(negative, source, "a negative count")
    sheet.reject(fractional & ~negative, source, "a count that is not a whole number")
    return np.where(negative | fractional, np.nan, counts)


def _successes(sheet: Sheet, spec: Specification) -> tuple[np.ndarray, np.ndarray]:
    first, last = spec.parsed.response[0], spec.parsed.response[-1]
    successes = _counts(sheet, first)
    if spec.trials is None:
        trials = successes + _counts(sheet, last)
    else:
        trials = _counts(sheet, spec.trials)
        excess = Problem(
            "impossible", subject(first), f"more successes than {spec.trials!r} allows"
        )
        sheet.flag(successes > trials, excess, (*first.columns, spec.trials))
    sheet.leave_out((trials == 0) & sheet.usable, spec.trials or first, "no trials")
    return successes, trials


def _binary(sheet: Sheet, source: Expression, outcomes: Outcomes | None) -> np.ndarray:
    """1 and 0, and with weights also proportions."""
    if source.is_column:
        codes, dictionary = dictionary_codes(sheet.column(source.name))
        values, missing = _outcomes(sheet, dictionary, outcomes)
        values, missing = np.append(values, np.nan)[codes], np.append(missing, True)[codes]
        sheet.leave_out(missing, source)
    else:
        values = sheet.view().evaluate(source)
        missing = np.isnan(values)
    valid, advice = (values == 0) | (values == 1), ""
    if outcomes is not None:
        reason = f"a label other than {outcomes.positive!r} and {outcomes.negative!r}"
    elif sheet.weights is not None:
        valid, reason = (values >= 0) & (values <= 1), "neither a yes, a no nor a proportion"
    else:
        reason = "a value other than 0/1, true/false or yes/no"
        advice = "counts need --trials or cbind(), and measurements --family gaussian"
    sheet.reject(~valid & ~missing, source, reason, advice)
    return values


def _outcomes(
    sheet: Sheet, dictionary: pa.Array, outcomes: Outcomes | None
) -> tuple[np.ndarray, np.ndarray]:
    """What each distinct value stands for (NaN if nothing), and which ones are missing."""
    numbers, missing, _ = as_numbers(dictionary, sheet.conventions)
    values = numbers.copy() if outcomes is None else np.full(len(numbers), np.nan)
    labels = read_labels(dictionary, sheet.conventions)
    for value, label in zip((1, 0), outcomes or (YES[0], NO[0]), strict=True):
        words = synonyms(label)
        text = pc.utf8_lower(labels.dictionary) if words else labels.dictionary
        hits = to_numpy(pc.is_in(text, value_set=strings(words or [label])))
        values[labels.rows_where(hits)] = value
    return values, missing & np.isnan(values)


def _proportions(
    sheet: Sheet, source: Expression, shares: np.ndarray, weights: np.ndarray
) -> Responses:
    """Read the weight of a proportion as its trials, as lme4 does.

    For a 0 or a 1 that is the same likelihood as a frequency weight, so each row decides alone.
    """
    proportion = (shares > 0) & (shares < 1)
    successes = np.where(proportion, shares, 0) * weights
    whole = np.rint(successes)
    exact = (np.abs(successes - whole) <= _PRINTED) & (whole > 0) & (whole <= weights)
    odd = Problem("odd", subject(source), "a proportion that is no whole share of its weight")
    sheet.flag(proportion & ~exact & sheet.usable, odd, source.columns)
    return Responses(
        response=np.where(proportion, np.where(exact, whole, successes), shares),
        trials=np.where(proportion, weights, 1.0),
        weight=np.where(proportion, 1.0, weights),
    )
