"""The totals of weights and precisions, and advice where weights do not look like frequencies."""

from typing import NamedTuple

import numpy as np

from mlh_spark.encoding.specification import Specification
from mlh_spark.encoding.validator import RowValidator
from mlh_spark.errors import InputError
from mlh_spark.formula.syntax import Name, render

_WHOLE = 1e-6  # how far arithmetic may take a weight from a whole number
LOW_MEAN = 0.5  # weights that average less were probably scaled to some total
OWN_COLUMNS = "__mlh"  # how the names begin of the columns that this library adds


class WeightSums(NamedTuple):
    """Sums over the usable rows."""

    weight: float = 0.0  # of the frequency weights
    fractional: int = 0  # rows whose weight is not a whole number
    log_precision: float = 0.0  # Σ weight · log precision

    @staticmethod
    def of(validator: RowValidator) -> "WeightSums":
        if validator.weights is None and validator.precision is None:
            return WeightSums()
        used = validator.usable
        count = validator.count[used]
        weights = np.ones(len(count)) if validator.weights is None else validator.weights[used]
        fractional = (np.abs(weights - np.rint(weights)) > _WHOLE) | (weights < 0.5)
        logs = 0.0 if validator.precision is None else np.log(validator.precision[used])
        amounts = count * weights
        return WeightSums(
            float(amounts.sum()), int(count[fractional].sum()), float((amounts * logs).sum())
        )

    def merge(self, other: "WeightSums") -> "WeightSums":
        return WeightSums(
            self.weight + other.weight,
            self.fractional + other.fractional,
            self.log_precision + other.log_precision,
        )


def check_weights(spec: Specification, sums: WeightSums, rows: int, columns: int) -> list[str]:
    """Warn of weights that are no counts of rows, and refuse those that leave too few rows."""
    name = spec.weights
    if name is None or not sums.fractional or name.startswith(OWN_COLUMNS):
        return []
    effect = (
        f"column {name!r} has weights that are not whole numbers, and --weights counts rows, so "
        f"these {rows:,} rows count as {sums.weight:,.6g}"
    )
    if spec.family != "gaussian":
        advice = "if the weights are shares of some total, scale them to average 1"
        if spec.family != "binomial":
            advice += f", and if they are exposures, use {as_offset(name)} instead"
        return [f"{effect}; {advice}"] if sums.weight < LOW_MEAN * rows else []
    advice = f"if they are inverse variances, as in lmer, use {flag('precision', name)} instead"
    if sums.weight <= columns + 1:
        raise InputError(f"{effect}, which is too few to estimate a variance; {advice}")
    return [f"{effect}; {advice}"]


def fraction_advice(spec: Specification) -> str:
    """What was probably meant by a response that should count and is not a whole number."""
    if spec.trials is not None:
        swap = f"{flag('weights', spec.trials)} in place of {flag('trials', spec.trials)}"
        return f"if it is a proportion, use {swap}"
    if spec.family == "binomial":
        return "write a proportion without cbind(), and name its trials with --weights"
    rate = "if it is a rate, model the count itself, with"
    if spec.weights is not None:
        return f"{rate} {as_offset(spec.weights)} in place of {flag('weights', spec.weights)}"
    return f"{rate} offset(log(exposure)); for measurements use --family gaussian"


def flag(option: str, column: str) -> str:
    """A flag with a column's name, for a message."""
    return f"--{option} {column if column.isidentifier() else repr(column)}"


def as_offset(column: str) -> str:
    """The formula's term for this exposure."""
    return f"offset(log({render(Name(column))}))"
