"""The result of `evaluate`, as JSON values and as text."""

from typing import Any

import numpy as np

from mlh_spark.errors import InputError
from mlh_spark.io.text_table import format_table
from mlh_spark.messages import worded
from mlh_spark.model.baseline import Baseline
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.metrics import Statistics

TITLES = {
    "rmse": "RMSE",
    "baseline_rmse": "RMSE, constant model",
    "log_loss": "Log loss",
    "baseline_log_loss": "Log loss, constant model",
    "auc": "AUC",
    "calibration": "Predicted / observed",
}


class Evaluation(dict[str, Any]):
    """The JSON object of `mlh evaluate --json`. It prints as a table."""

    def __init__(
        self,
        fitted: Fitted,
        baseline: Baseline,
        rows: int,
        statistics: list[Statistics],
        warnings: list[str],
    ) -> None:
        """`statistics` are those of all the data, and then those of each random part."""
        whole, *parts = statistics
        if not all(part.sums.weight for part in parts):
            raise InputError(
                f"{rows:,} rows are too few for --splits {len(parts)}: a part was left empty"
            )
        super().__init__(rows=rows, **whole.measures(fitted, baseline))
        self["calibration_curve"] = whole.curve()
        if parts:
            self["splits"] = [part.measures(fitted, baseline) for part in parts]
        self["warnings"] = [worded(warning) for warning in warnings]
        if clipped := whole.sums.clipped:
            self["warnings"].append(_clip_warning(fitted, clipped))
        if fitted.family.name == "binomial" and self["auc"] is None:
            self["warnings"].append("there is no AUC, because every trial has the same outcome")

    def __str__(self) -> str:
        parts = self.get("splits", [])
        header = ["", "All rows", *(["Min", "25%", "Median", "75%", "Max"] if parts else [])]
        rows = []
        for name, title in TITLES.items():
            if self.get(name) is not None:
                values = [part[name] for part in parts if part[name] is not None]
                spread = np.percentile(values, [0, 25, 50, 75, 100]).tolist() if values else []
                rows.append([title, *(f"{value:#.6g}" for value in (self[name], *spread))])
        heading = f"Rows: {self['rows']:,}" + (f", in {len(parts)} random parts" if parts else "")
        return f"{heading}\n{format_table(header, rows)}"

    __repr__ = __str__


def _clip_warning(fitted: Fitted, weight: float) -> str:
    binomial = fitted.family.support == "proportion"
    what, ends = ("trial", "0 or 1") if binomial else ("row", "0")
    costs = "708 for an event at 0" + " and 37 for a failure at 1" * binomial
    return (
        f"the prediction is {ends} to machine precision for {weight:,.10g} {what}"
        f"{'s' * (weight != 1)}, so the log loss is clipped there, at {costs}"
    )
