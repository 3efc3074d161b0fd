"""The summary of a fit, as JSON values and as text."""

import math
from typing import Any

import numpy as np

from mlh_spark.io.text_table import format_table, format_value
from mlh_spark.messages import worded
from mlh_spark.methods import find_method
from mlh_spark.model.fitted import Fitted

# The headings of what a method may add to a row, as `key` for a coefficient or `sd_key` for an sd.
EXTRA_COLUMNS = {
    "std_error": "Std. Error",
    "lower": "2.5%",
    "upper": "97.5%",
    "mc_error": "MC error",
    "r_hat": "R-hat",
    "ess": "ESS",
}


class Summary(dict[str, Any]):
    """The JSON object of `mlh summary --json`. It prints as a report."""

    def __init__(self, fitted: Fitted) -> None:
        variance = fitted.residual_variance
        fixed = zip(
            fitted.encoding.fixed_names, fitted.coefficients, fitted.std_errors, strict=True
        )
        super().__init__(
            formula=fitted.encoding.formula,
            family=fitted.family.name,
            method=fitted.method,
            engine=fitted.engine,
            plan=fitted.plan,
            converged=fitted.converged,
            rows=fitted.rows,
            log_likelihood=fitted.log_likelihood,
            residual_sd=None if variance is None else math.sqrt(variance),
            warnings=[worded(warning) for warning in fitted.warnings],
            fixed=[{"term": t, "estimate": float(b), "std_error": float(s)} for t, b, s in fixed],
            levels=_levels(fitted),
        )
        for part in ("fixed", "levels"):
            for row, more in zip(self[part], fitted.diagnostics.get(part, ()), strict=False):
                row.update(more)
        if "details" in fitted.diagnostics:
            self["details"] = dict(fitted.diagnostics["details"])
        self._link = fitted.family.link_name

    def __str__(self) -> str:
        parts = [self._heading(), self._random_effects()]
        if self["fixed"]:
            parts.append(self._fixed_effects())
        if self["warnings"]:
            parts.append("\n".join(["Notes:", *(f"- {note}" for note in self["warnings"])]))
        return "\n\n".join(parts)

    __repr__ = __str__

    def _heading(self) -> str:
        method = find_method(self["method"], self["family"])
        where = f"engine {self['engine']}" + (f", plan {self['plan']}" if self["plan"] else "")
        lines = [
            f"Multilevel model fitted by {method.title} [{method.name}]",
            f"Formula: {self['formula']}",
            f"Family:  {self['family']} ({self._link} link)",
            f"Rows:    {self['rows']:,}  ({where}; {'' if self['converged'] else 'NOT '}converged)",
        ]
        if self["log_likelihood"] is not None:
            kind = "Restricted log-likelihood" if method.name == "reml" else "Log-likelihood"
            lines.append(f"{kind}: {self['log_likelihood']:,.2f}")
        for name, value in self.get("details", {}).items():
            lines.append(f"{name.replace('_', ' ').capitalize()}: {format_value(value)}")
        return "\n".join(lines)

    def _random_effects(self) -> str:
        extra = {
            name: title
            for key, title in EXTRA_COLUMNS.items()
            for name in (f"sd_{key}", key)
            if name in self["levels"][0]
        }
        header = ["Level", "Term", "Nodes", "Variance", "Std.Dev.", *extra.values(), "ICC", "Corr"]
        rows: list[list[object]] = []
        for level in self["levels"]:
            for place, (term, sd) in enumerate(zip(level["terms"], level["sd"], strict=True)):
                name, nodes, icc = (level["name"], level["nodes"], f"{level['icc']:.3f}")
                if place:
                    name, nodes, icc = "", "", ""
                correlations = " ".join(f"{r:5.2f}" for r in level["correlation"][place][:place])
                more = [_short(key, level[key][place]) for key in extra]
                rows.append([name, term, nodes, sd**2, sd, *more, icc, correlations])
        if (sd := self["residual_sd"]) is not None:
            rows.append(["Residual", "", "", sd**2, sd, *[""] * (len(extra) + 2)])
        width = len(header) - (not any(row[-1] for row in rows))
        return "Random effects:\n" + format_table(header[:width], [r[:width] for r in rows], left=2)

    def _fixed_effects(self) -> str:
        exact_test = self["residual_sd"] is None  # a t value has no agreed degrees of freedom
        tests = ["z value", "Pr(>|z|)"] if exact_test else ["t value"]
        extra = [key for key in EXTRA_COLUMNS if key in self["fixed"][0] and key != "std_error"]
        header = ["", "Estimate", "Std. Error", *tests, *(EXTRA_COLUMNS[key] for key in extra)]
        rows = []
        for row in self["fixed"]:
            ratio = row["estimate"] / row["std_error"]
            chance = math.erfc(abs(ratio) / math.sqrt(2))
            test = [f"{ratio:.2f}", "<2e-16" if chance < 2e-16 else f"{chance:.2g}"][: len(tests)]
            more = [_short(key, row[key]) for key in extra]
            rows.append([row["term"], row["estimate"], row["std_error"], *test, *more])
        return "Fixed effects:\n" + format_table(header, rows)


def _short(key: str, value: float | None) -> object:
    """A diagnostic, with no more digits than mean something."""
    styles = {"mc_error": ".2g", "r_hat": ".3f", "ess": ",.0f"}
    style = styles.get(key.removeprefix("sd_"))
    return value if value is None or style is None else format(value, style)


def _levels(fitted: Fitted) -> list[dict[str, Any]]:
    levels = []
    parts = fitted.encoding.levels, fitted.nodes, fitted.level_covariances, _intraclass(fitted)
    for level, nodes, covariance, icc in zip(*parts, strict=True):
        terms = [term for block in level.blocks for term in block]
        covariance = covariance[np.ix_(terms, terms)]
        sd = np.sqrt(np.maximum(np.diag(covariance), 0))
        scale = np.where(sd > 0, sd, np.inf)
        correlation = np.clip(covariance / np.outer(scale, scale), -1, 1)
        np.fill_diagonal(correlation, 1)
        levels.append(
            {
                "name": level.name,
                "nodes": nodes,
                "terms": [fitted.encoding.random_names[term] for term in terms],
                "sd": sd.tolist(),
                "correlation": correlation.tolist(),
                "icc": float(icc),
            }
        )
    return levels


def _intraclass(fitted: Fitted) -> np.ndarray:
    """For each level, the correlation on the link's scale of two rows in the same node.

    The trace of Γ in the solver's coordinates is the rows' average of z'Γz. A row's own variance is
    V, the logistic distribution's π²/3, or the log-normal stand-in log(1 + 1/mean) for a count.
    """
    shared = np.cumsum(np.trace(fitted.gammas, axis1=1, axis2=2))
    if fitted.residual_variance is not None:
        own = fitted.residual_variance
    elif fitted.family.name == "binomial":
        own = math.pi**2 / 3
    else:
        own = math.log1p(1 / fitted.mean_response)
    return shared / (shared[-1] + own)
