"""A fitted two-level conjugate model, as JSON and as text."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.conjugate.family import ConjugateFamily
from mlh_spark.io.text_table import format_table
from mlh_spark.messages import worded

MAX_PRINTED = 40
"""Past this many groups, the text shows only some."""

_QUANTILES = 11


@dataclass(frozen=True, eq=False)
class Shrunken:
    """The hyper-parameters, and each group's posterior."""

    family: ConjugateFamily
    level: float
    alpha: float
    alpha_sd: float
    fixed: list[dict[str, Any]]  # term, estimate, std_error, z and p_value; none with a known mean
    table: pa.Table  # a row for each group, in input order
    coverage: dict[str, Any] | None  # the simulation as a whole
    engine: str
    warnings: list[str]

    @property
    def spread(self) -> float:
        """A, the variance between groups, or r, the prior's worth in trials or exposure."""
        return math.exp(self.family.spread_sign * self.alpha)

    def column(self, name: str) -> np.ndarray:
        """One numeric column of `table`.

        Parameters
        ----------
        name : str
            The column, such as "mean" or "shrinkage".

        Returns
        -------
        numpy.ndarray
            Its value for each group, in input order.
        """
        return to_numpy(self.table[name].chunk(0))

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON values.

        Returns
        -------
        dict
            What `mlh shrink --json` prints.
        """
        table = self.table
        if self.coverage is None:
            table = table.append_column("coverage", pa.nulls(len(table)))
        return {
            "family": self.family.name,
            "engine": self.engine,
            "level": self.level,
            "rows": len(table),
            "alpha": self.alpha,
            "alpha_sd": self.alpha_sd,
            self.family.spread_name: self.spread,
            "fixed": self.fixed,
            "coverage": self.coverage,
            "warnings": self.warnings,
            "groups": table.to_pylist(),
        }

    def summary(self) -> str:
        """The fit as text.

        Returns
        -------
        str
            The report. A long table is cut to groups that span the range of shrinkage.
        """
        family = self.family
        definition = "log A" if family.spread_sign > 0 else "-log r"
        parts = [
            f"{family.title} model of {len(self.table):,} groups, "
            f"with {100 * self.level:.10g}% intervals",
            self._groups_text(),
            f"alpha = {definition}: {self.alpha:.4g} (sd {self.alpha_sd:.3g}), "
            f"so {family.spread_name} = {self.spread:.5g}",
        ]
        if self.fixed:
            rows = [list(row.values()) for row in self.fixed]
            scale = ", on the logit scale" if family.name == "binomial" else ""
            header = ["term", "estimate", "std. error", "z", "p-value"]
            parts.append(f"Regression of the prior mean{scale}\n{format_table(header, rows)}")
        if self.coverage:
            parts.append(self._coverage_text(self.coverage))
        return "\n\n".join(parts)

    def __repr__(self) -> str:
        return self.summary()

    def _groups_text(self) -> str:
        names = [name for name in self.table.column_names if "coverage" not in name]
        text = format_table(names, self._rows(names))
        if len(self.table) <= MAX_PRINTED:
            return text
        return (
            f"{text}\n{_QUANTILES} groups are shown, from the least shrunken to the most; "
            f"{worded('--out')} writes them all."
        )

    def _coverage_text(self, coverage: dict[str, Any]) -> str:
        name = self.family.spread_name
        names = ["id", "coverage", "coverage_se", "simple_coverage", "simple_coverage_se"]
        header = ["id", "Rao-Blackwellised", "std. error", "simple", "std. error"]
        rows = [[label, *(f"{v:.4f}" for v in values)] for label, *values in self._rows(names)]
        rows[-1][2] = rows[-1][4] = ""  # the groups share data sets, so errors do not average
        beta = ", ".join(f"{value:.5g}" for value in coverage["beta"])
        return (
            f"Coverage in {coverage['simulations']:,} simulated data sets at "
            f"{name} = {coverage[name]:.5g}{f' and beta = {beta}' if beta else ''}; "
            f"{coverage['failed']:,} could not be fitted\n{format_table(header, rows)}\n"
            f"The lowest Rao-Blackwellised coverage of a group is {coverage['lowest']:.4f}."
        )

    def _rows(self, names: list[str]) -> list[list[Any]]:
        """The groups that are printed, then the means over all groups."""
        shown = self.table.select(names)
        if len(shown) > MAX_PRINTED:
            order = np.lexsort((self.column("observed"), self.column("shrinkage")))
            places = np.linspace(0, len(order) - 1, _QUANTILES).round().astype(int)
            shown = shown.take(to_arrow(order[places]))
        means = [float(self.column(name).mean()) for name in names[1:]]
        return [*(list(row.values()) for row in shown.to_pylist()), ["(mean)", *means]]
