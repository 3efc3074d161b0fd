"""A fitted model of contingency tables, as JSON and as text."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlh_spark.io.text_table import format_table

MAX_PRINTED_VALUES = 12


@dataclass(frozen=True, eq=False)
class TablesFit:
    """What `tables` returns. It prints as a report.

    Attributes
    ----------
    fixed : list of dict
        The coefficients: `term`, `estimate` and `std_error`.
    random : list of dict
        The variances and covariances, likewise, each with its `level`: 2 is between tables.
    terms : list of str
        The effects that vary between tables.
    covariance : numpy.ndarray
        The covariance of those effects.
    singular_values : list of float
        Those of the variance step.
    rank : int
        How many of them were kept.
    admissible : bool
        False if a variance is negative or a correlation lies beyond ±1.
    converged : bool
        Whether the iteration ended at a fixed point.
    warnings : list of str
        What was left out or assumed.
    """

    formula: str
    function: str
    categories: list[str]
    engine: str
    rows: int
    table_name: str
    tables: int
    fixed: list[dict[str, Any]]  # term, estimate, std_error
    random: list[dict[str, Any]]  # level (2 or 1), term, estimate, std_error
    terms: list[str]  # the effects that vary between tables
    covariance: np.ndarray  # theirs, Ω
    truncate: str | float
    singular_values: list[float]
    rank: int
    admissible: bool
    converged: bool
    iterations: int
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON values.

        Returns
        -------
        dict
            What `mlh tables --json` prints. A negative variance has a null sd.
        """
        return {
            "formula": self.formula,
            "family": "binomial" if len(self.categories) == 2 else "multinomial",
            "method": "igls",
            "engine": self.engine,
            "plan": None if self.engine == "local" else "driver",
            "converged": self.converged,
            "rows": self.rows,
            "log_likelihood": None,
            "residual_sd": None,
            "warnings": self.warnings,
            "fixed": self.fixed,
            "levels": [self._level()],
            "function": self.function,
            "categories": self.categories,
            "random": self.random,
            "admissible": self.admissible,
            "truncate": self.truncate,
            "singular_values": self.singular_values,
            "rank": self.rank,
            "iterations": self.iterations,
        }

    def summary(self) -> str:
        """The fit as text.

        Returns
        -------
        str
            What `mlh tables` prints.
        """
        *others, last = self.categories
        response = f"proportion of {', '.join(others)}"
        if self.function == "logit":
            response = f"logit of {', '.join(others)} against {last}"
        ending = "converged" if self.converged else "did NOT converge"
        header = ["term", "estimate", "std. error"]
        fixed = [[*row.values(), row["estimate"] / row["std_error"]] for row in self.fixed]
        random = [list(row.values()) for row in self.random]
        verdict = "" if self.admissible else " (INADMISSIBLE)"
        return "\n\n".join(
            [
                f"Multilevel model of {self.tables:,} contingency tables ({self.rows:,} rows)\n"
                f"Formula: {self.formula}\nResponse: {response}\n"
                f"Iterative generalised least squares {ending} in {self.iterations} rounds",
                f"Fixed parameters\n{format_table([*header, 'z'], fixed)}",
                f"Random parameters{verdict}\n{format_table(['level', *header], random, left=2)}\n"
                "Level 2 is between tables. At level 1, divide by n for a row of n individuals.",
                self._truncation_text(),
            ]
        )

    def __repr__(self) -> str:
        return self.summary()

    def _level(self) -> dict[str, Any]:
        variances = np.diag(self.covariance)
        sd = np.sqrt(np.where(variances >= 0, variances, np.nan))
        scale = np.outer(sd, sd)
        correlation = self.covariance / np.where(scale > 0, scale, np.nan)
        np.fill_diagonal(correlation, np.where(variances >= 0, 1, np.nan))
        return {
            "name": self.table_name,
            "nodes": self.tables,
            "terms": self.terms,
            "sd": _with_nulls(sd),
            "correlation": [_with_nulls(row) for row in correlation],
            "covariance": self.covariance.tolist(),
        }

    def _truncation_text(self) -> str:
        values = [f"{value:.4g}" for value in self.singular_values]
        if len(values) > MAX_PRINTED_VALUES:
            values[MAX_PRINTED_VALUES // 2 : -MAX_PRINTED_VALUES // 2] = ["..."]
        text = (
            f"Singular values of the variance step: {', '.join(values)}\n"
            f"Rank kept: {self.rank} of {len(self.singular_values)} (truncate {self.truncate})"
        )
        if self.rank == len(self.singular_values):
            return text
        return (
            f"{text}\nSome combinations of the random parameters are not estimated. Where a\n"
            "level-1 and a level-2 variance cannot be told apart, level 2 takes nearly all."
        )


def _with_nulls(values: np.ndarray) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]
