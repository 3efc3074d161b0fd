"""The summary of a fit, as JSON values."""

import math
from copy import copy
from typing import Any

import numpy as np

from mlh_spark.messages import worded
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.inference import aic, bic, two_sided_p_value
from mlh_spark.model.summary_text import summary_html, summary_text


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
            solver=fitted.solver,
            engine=fitted.engine,
            plan=fitted.plan,
            converged=fitted.converged,
            rows=fitted.rows,
            log_likelihood=fitted.log_likelihood,
            aic=aic(fitted),
            bic=bic(fitted),
            residual_sd=None if variance is None else math.sqrt(variance),
            shape=fitted.shape,
            dispersion=copy(fitted.diagnostics.get("dispersion")),
            warnings=[worded(warning) for warning in fitted.warnings],
            fixed=[{"term": t, "estimate": float(b), "std_error": float(s)} for t, b, s in fixed],
            references=fitted.encoding.references,
            units=dict.fromkeys(fitted.encoding.durations or (), "days"),
            levels=_levels(fitted),
        )
        for part in ("fixed", "levels"):
            for row, more in zip(self[part], fitted.diagnostics.get(part, ()), strict=False):
                row.update(more)
        for row in self["fixed"]:
            _add_test(row, gaussian=variance is not None)
        if "log_likelihood_error" in fitted.diagnostics:
            self["log_likelihood_error"] = fitted.diagnostics["log_likelihood_error"]
        if "details" in fitted.diagnostics:
            self["details"] = dict(fitted.diagnostics["details"])
        self._link = fitted.family.link_name

    def __str__(self) -> str:
        return summary_text(self, self._link)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return summary_html(self, self._link)


def _add_test(row: dict[str, Any], gaussian: bool) -> None:
    """A t value has no p-value unless the fit found its degrees of freedom."""
    df = row.setdefault("df", None) if gaussian else math.inf
    known = df is not None and row["std_error"] > 0
    row["p_value"] = two_sided_p_value(row["estimate"] / row["std_error"], df) if known else None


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
                "tree": level.tree,
                "nodes": nodes,
                "terms": [fitted.encoding.random_names[term] for term in terms],
                "sd": sd.tolist(),
                "correlation": correlation.tolist(),
                "icc": float(icc),
            }
        )
    return levels


def _intraclass(fitted: Fitted) -> np.ndarray:
    """For each level, the correlation on the link's scale of two rows that share only its node.

    The trace of Γ in the solver's coordinates is the rows' average of z'Γz. A row's own variance is
    V, the logistic distribution's π²/3, or with the log link that of a log-normal stand-in.
    """
    variances = np.trace(fitted.gammas, axis1=1, axis2=2)
    shared = [np.cumsum(variances[tree.span]) for tree in fitted.encoding.hierarchy.trees]
    own = (fitted.residual_variance or 1.0) * fitted.family.link_variance(fitted.mean_response)
    return np.concatenate(shared) / (variances.sum() + own / fitted.mean_precision)
