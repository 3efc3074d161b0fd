"""What the user asked to fit, checked before any row is read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mlh_spark.core.family_names import FAMILY_NAMES
from mlh_spark.encoding.columns import has_column
from mlh_spark.errors import InputError
from mlh_spark.formula import Formula, parse_formula
from mlh_spark.formula.constants import PI, Constants

_CHOICES = {
    "family": FAMILY_NAMES,
    "coarse": ("keep", "random", "drop"),
    "bad_rows": ("fail", "drop"),
}


@dataclass(frozen=True)
class Specification:
    """A formula, a family, and the options that say how rows are read."""

    formula: str
    family: str
    trials: str | None = None
    weights: str | None = None
    positive: str | None = None
    coarse: str = "keep"
    bad_rows: str = "fail"
    precision: str | None = None
    constants: Constants = ()  # from the training data; no user gives them

    def __post_init__(self) -> None:
        for option in _CHOICES:
            check_choice(option, getattr(self, option))
        for option in ("trials", "weights", "precision"):
            if not isinstance(name := getattr(self, option), str | None):
                raise InputError(f"--{option} takes a column's name, not a {type(name).__name__}")
        if self.positive is not None:
            object.__setattr__(self, "positive", str(self.positive))

    @cached_property
    def parsed(self) -> Formula:
        return parse_formula(self.formula, self.constants)

    def for_columns(self, names: Sequence[str]) -> "Specification":
        """As in R, `pi` is the number unless the data has such a column."""
        if has_column(names, PI) or not any(PI in e.columns for e in self.parsed.expressions):
            return self
        return replace(self, constants=tuple((dict(self.constants) | {PI: (math.pi,)}).items()))

    @property
    def is_binary(self) -> bool:
        """Whether a row is one trial (or, with weights, a proportion), not a count of successes."""
        return self.family == "binomial" and self.trials is None and len(self.parsed.response) == 1

    @property
    def predictor_names(self) -> list[str]:
        """The columns that scoring reads, as the user spelled them."""
        return list(dict.fromkeys(self.parsed.grouping_columns + self.parsed.covariate_columns))

    @property
    def observed_names(self) -> list[str]:
        """The columns that fitting reads, as the user spelled them."""
        amounts = self.trials, self.weights, self.precision
        names = [*self.predictor_names, *self.parsed.response_columns, *amounts]
        return [name for name in dict.fromkeys(names) if name is not None]

    def check(self) -> None:
        """Refuse a formula and options that do not make a multilevel model together."""
        formula = self.parsed
        if not formula.response:
            raise InputError(f"the formula {self.formula!r} needs a response on the left of ~")
        if not formula.random:
            raise InputError(
                f"the formula {self.formula!r} has no random term; "
                "name the hierarchy, as in y ~ x + (1 | site/page)"
            )
        if len(formula.response) == 2 and self.family != "binomial":
            raise InputError(f"cbind() is for the binomial family, not {self.family!r}")
        if self.trials is not None and self.family != "binomial":
            raise InputError(
                f"--trials is for the binomial family, not {self.family!r}; "
                f"write an exposure as offset(log({self.trials}))"
            )
        if self.precision is not None and self.family != "gaussian":
            other = f"write an exposure as offset(log({self.precision})), and repeats as --weights"
            if self.family == "binomial":
                other = f"for the trials of a proportion, use --weights {self.precision}"
            raise InputError(
                f"--precision is for the gaussian family, not {self.family!r}; {other}"
            )
        if self.trials is not None and len(formula.response) == 2:
            raise InputError("give the trials by cbind() or by --trials, not both")
        if self.positive is not None and not (self.is_binary and formula.response[0].is_column):
            raise InputError("--positive is for a binomial response that is one column of labels")
        responses = [part.name for part in formula.response if part.is_column]
        for name in {variable.name for variable in formula.variables}.intersection(responses):
            raise InputError(f"{name!r} is the response, so it cannot also be a covariate")


def check_choice(option: str, value: object) -> None:
    """Refuse a value that the option does not take."""
    if value not in _CHOICES[option]:
        choices = ", ".join(_CHOICES[option])
        raise InputError(f"--{option.replace('_', '-')} is one of {choices}, not {value!r}")
