"""The report: one HTML page that needs no other file, and whose every list has a limit."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from mlh_spark import __version__
from mlh_spark.encoding.frame import Frame
from mlh_spark.methods import find_method
from mlh_spark.model.evaluation import TITLES, Evaluation
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import Z_95
from mlh_spark.model.summary import Summary
from mlh_spark.report import model_plots as plots
from mlh_spark.report.pictures import Picture, picture
from mlh_spark.report.tree_sections import tree_sections

MAX_ROWS = 40  # of a table of estimates, or a list of warnings
MAX_TRACES = 12  # parameters whose traces or trajectories are drawn


class PlotGroup(NamedTuple):
    title: str
    note: str
    pictures: list[Picture]


def report_page(
    fitted: Fitted, nodes: Frame, evaluation: Evaluation | None, residuals: np.ndarray | None = None
) -> str:
    """`residuals` are (2, n): the predictions and quantile residuals of some evaluated rows."""
    summary = Summary(fitted)
    environment = Environment(
        loader=PackageLoader(__package__, ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, short=_short)
    return environment.get_template("page.html").render(
        version=__version__,
        limit=MAX_ROWS,
        summary=summary,
        link=fitted.family.link_name,
        method=find_method(fitted.method, fitted.family.name).title,
        quantity=fitted.family.mean_name,
        amount=fitted.family.size_name,
        fixed=_coefficients(summary["fixed"]),
        spreads=list(_spreads(summary["levels"])),
        unshared=1 - sum({row["tree"]: row["icc"] for row in summary["levels"]}.values()),
        trees=tree_sections(fitted, nodes),
        residuals=None
        if residuals is None or not residuals.size
        else _residuals(fitted, residuals),
        plot_groups=list(_plot_groups(fitted.diagnostics, summary)),
        evaluation=evaluation,
        titles=TITLES,
        calibration=evaluation and _calibration(fitted, evaluation),
    )


def _coefficients(fixed: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those furthest from 0 in standard errors, with bars in percent of one common scale."""
    clearness = [
        math.inf if row["term"] == "Intercept" else abs(row["estimate"]) / row["std_error"]
        for row in fixed
    ]
    rows = []
    for place in np.sort(np.argsort(np.negative(clearness), kind="stable")[:MAX_ROWS]):
        row = fixed[place]
        lower, upper = (row["estimate"] + sign * Z_95 * row["std_error"] for sign in (-1, 1))
        rows.append({"lower": lower, "upper": upper} | _given(row))
    drawn = [row for row in rows if row["term"] != "Intercept"]
    ends = [0.0, *(row[end] for row in drawn for end in ("lower", "estimate", "upper"))]
    for row in drawn:
        points = [0.0, row["lower"], row["estimate"], row["upper"]]
        row["bar"] = np.interp(points, [min(ends), max(ends)], [2, 98]).round(1).tolist()
    return rows


def _spreads(levels: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """A row for each level and term. The level's first row has its share of all the variance."""
    above: dict[int, float] = {}  # by tree
    for level in levels:
        of_sd = {key[3:]: level[key] for key in ("sd_lower", "sd_upper") if key in level}
        for place, term in enumerate(level["terms"]):
            yield {
                "level": level["name"],
                "nodes": level["nodes"],
                "share": None if place else level["icc"] - above.get(level["tree"], 0.0),
                "term": term,
                "sd": level["sd"][place],
                "correlations": level["correlation"][place][:place],
            } | _given({key: values[place] for key, values in of_sd.items()})
        above[level["tree"]] = level["icc"]


def _given(row: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in row.items() if value is not None}


def _plot_groups(diagnostics: dict[str, Any], summary: Summary) -> Iterator[PlotGroup]:
    coefficients = [(row["term"], row["estimate"]) for row in summary["fixed"]]
    sds = [
        (f"sd of {row['term']}, {row['level']}", row["sd"]) for row in _spreads(summary["levels"])
    ]
    if diagnostics.get("trajectory"):
        runs = np.array([diagnostics["trajectory"]], float)
        note = "Each round of the correction; the dashed line is the estimate."
        yield PlotGroup(
            "Bootstrap trajectory", note, _trace_plots(runs, coefficients, sds, "round")
        )
    if diagnostics.get("traces"):
        runs = np.array(diagnostics["traces"], float)
        note = "A colour for each chain. Chains that have mixed lie on top of each other."
        yield PlotGroup("Gibbs traces", note, _trace_plots(runs, coefficients, sds, "kept draw"))
    if points := [p for p in diagnostics.get("grid", ()) if p["log_likelihood"] is not None]:
        tried, scores = (np.array([p[key] for p in points]) for key in ("sd", "log_likelihood"))
        pictures = [
            picture(name, plots.SMALL, partial(plots.grid, values, scores))
            for (name, _), values in zip(sds[:MAX_TRACES], tried.T, strict=False)
        ]
        yield PlotGroup("Tuning grid", "The held-out log-likelihood at each point.", pictures)
    if diagnostics.get("steps"):
        drawn = picture("Step length", plots.SMALL, partial(plots.steps, diagnostics["steps"]))
        yield PlotGroup("Convergence", "How far each step moved the estimates.", [drawn])


def _trace_plots(
    runs: np.ndarray, coefficients: list[tuple[str, float]], sds: list[tuple[str, float]], unit: str
) -> list[Picture]:
    """From (runs, steps, parameters). The sds come first, because they converge last."""
    parameters = list(enumerate(coefficients + sds))
    chosen = (parameters[len(coefficients) :] + parameters[: len(coefficients)])[:MAX_TRACES]
    return [
        picture(name, plots.SMALL, partial(plots.course, runs[..., place], estimate, unit))
        for place, (name, estimate) in chosen
    ]


def _calibration(fitted: Fitted, evaluation: Evaluation) -> Picture:
    curve, noise = evaluation["calibration_curve"], evaluation.get("rmse", 1.0)
    panel = partial(plots.calibration, fitted.family, curve, noise)
    return picture("Calibration, in groups of about equal size", plots.LARGE, panel)


def _residuals(fitted: Fitted, sample: np.ndarray) -> PlotGroup:
    prediction, residual = sample
    panels = {
        "Against the prediction": partial(
            plots.residuals_by_prediction, fitted.family, prediction, residual
        ),
        "Q-Q plot": partial(plots.normal_quantiles, residual, "quantile residual"),
    }
    note = (
        f"Randomised quantile residuals of {len(residual):,} rows. Under the model they are "
        "standard normal, whatever the family. They are narrower on training rows in small "
        "nodes, and wider on new rows in little-known nodes."
    )
    pictures = [picture(name, plots.LARGE, panel) for name, panel in panels.items()]
    return PlotGroup("Residuals", note, pictures)


def _number(value: object, digits: int = 4) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    whole = 10 ** (digits - 1) <= abs(value) < 1e15 or (
        isinstance(value, int) and abs(value) < 1e15
    )
    return format(value, ",.0f" if whole else f".{digits}g").replace("-", "−")


def _short(text: str, limit: int = 60) -> str:
    """A user's text, cut short, with what cannot be printed shown as a replacement mark."""
    shown = "".join(
        c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text[:limit]
    )
    return shown + "…" * (len(text) > limit)
