"""What the user asks of `shrink`, checked before any data is read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TypeVar

from mlh_spark.conjugate.binomial import BinomialBeta
from mlh_spark.conjugate.family import ConjugateFamily
from mlh_spark.conjugate.gaussian import NormalNormal
from mlh_spark.conjugate.poisson import PoissonGamma
from mlh_spark.errors import InputError

T = TypeVar("T")

FAMILIES: dict[str, ConjugateFamily] = {
    "binomial": BinomialBeta(),
    "gaussian": NormalNormal(),
    "poisson": PoissonGamma(),
}

_MEANS = {
    "binomial": (0, 1, "between 0 and 1"),
    "gaussian": (-math.inf, math.inf, "a finite number"),
    "poisson": (0, math.inf, "above 0"),
}


@dataclass(frozen=True)
class ShrinkRequest:
    """The model, the columns that hold its data, and the coverage simulation."""

    family: ConjugateFamily
    response: str
    size: str
    covariates: Sequence[str]
    prior_mean: float | None
    id: str | None
    level: float
    coverage: int
    true_spread: float | None
    true_beta: Sequence[float] | None
    seed: int

    def __post_init__(self) -> None:
        if not 0 < self.level < 1:
            raise InputError(f"--level must be between 0 and 1, such as 0.95, not {self.level!r}")
        self._check_prior_mean()
        self._check_simulation()

    def _check_prior_mean(self) -> None:
        if self.family.name == "poisson" and (self.prior_mean is None or self.covariates):
            raise InputError(
                "the Poisson model needs a known mean (--prior-mean, and no --covariates): with an "
                "unknown one its posterior is not proper. To estimate the mean, use --family "
                "binomial with --trials"
            )
        if self.prior_mean is None:
            return
        if self.covariates:
            raise InputError(
                "give --prior-mean or --covariates, not both: the prior mean is either known or "
                "a regression"
            )
        low, high, wording = _MEANS[self.family.name]
        if not low < self.prior_mean < high:
            raise InputError(
                f"--prior-mean must be {wording} in the {self.family.name} family, "
                f"not {self.prior_mean!r}"
            )

    def _check_simulation(self) -> None:
        if not isinstance(self.coverage, Integral) or self.coverage < 0 or self.coverage == 1:
            raise InputError(
                f"--coverage is a number of simulations, 2 or more, not {self.coverage!r}"
            )
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"--seed must be a whole number, 0 or more, not {self.seed!r}")
        option = f"--true-{self.family.spread_name.lower()}"
        if not self.coverage and (self.true_spread is not None or self.true_beta is not None):
            raise InputError(f"{option} and --true-beta set the simulation: add --coverage N")
        if self.true_spread is not None and not 0 < self.true_spread < math.inf:
            raise InputError(f"{option} must be above 0, not {self.true_spread!r}")
        if self.true_beta is not None and self.prior_mean is not None:
            raise InputError("--true-beta has no use with --prior-mean: there is no regression")
        if self.true_beta is not None and not all(map(math.isfinite, self.true_beta)):
            raise InputError(f"--true-beta must be finite numbers, not {self.true_beta!r}")


def find_family(name: str) -> ConjugateFamily:
    if name not in FAMILIES:
        raise InputError(f"the family must be one of {', '.join(FAMILIES)}, not {name!r}")
    return FAMILIES[name]


def own_option(family: ConjugateFamily, own: str, options: Mapping[str, T | None]) -> T | None:
    """The value of the family's own option among these alternatives. It takes no other."""
    for name, value in options.items():
        if name != own and value is not None:
            raise InputError(
                f"--{name} does not go with the {family.name} family, which takes --{own}; "
                "--family chooses among " + ", ".join(FAMILIES)
            )
    return options[own]
