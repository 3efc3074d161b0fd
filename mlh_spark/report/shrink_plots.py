"""Plots of a conjugate fit. A few groups are drawn one by one; many are drawn as a cloud."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from mlh_spark.conjugate.result import Shrunken

FEW = 40
MAX_DRAWN = 5000
"""Past this many groups, an even sample of them by posterior mean is drawn."""

OBSERVED, POSTERIOR, PRIOR, INTERVAL = "#555555", "#D55E00", "#0072B2", "#9DB4C4"

_SIZE_LABELS = {"se": "standard error", "exposure": "exposure", "trials": "trials"}


def shrink_figure(fit: Shrunken) -> Figure:
    """Shrinkage, intervals and, if it was simulated, coverage, one above the other."""
    count = len(fit.table)
    rows = np.arange(count)
    title = f"{fit.family.title} model of {count:,} groups"
    panels = [_shrinkage_lines, _labelled_intervals]
    if count > FEW:
        panels = [_shrinkage_cloud, _ranked_intervals]
        places = np.linspace(0, count - 1, min(count, MAX_DRAWN)).round().astype(int)
        rows = np.argsort(fit.column("mean"), kind="stable")[places]
    if count > MAX_DRAWN:
        title += f" ({MAX_DRAWN:,} drawn, evenly by rank)"
    if fit.coverage:
        panels.append(_coverage)

    figure = Figure(figsize=(9, 3.3 * len(panels)), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    for axes, panel in zip(figure.subplots(len(panels)), panels, strict=True):
        panel(axes, fit, rows)
        axes.spines[["top", "right"]].set_visible(False)
        legend = axes.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small"
        )
        for handle in filter(None, legend.legend_handles):
            handle.set_alpha(1)
    return figure


def render(figure: Figure, kind: str) -> bytes:
    """The content of a picture file of this kind, such as `png`."""
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=110)
    return content.getvalue()


def _shrinkage_lines(axes: Axes, fit: Shrunken, rows: np.ndarray) -> None:
    observed, mean = fit.column("observed"), fit.column("mean")
    top, bottom = np.ones(len(rows)), np.zeros(len(rows))
    axes.plot([observed, mean], [top, bottom], color=INTERVAL, linewidth=1)
    axes.plot(observed, top, "o", color=OBSERVED, markerfacecolor="white", label="observed")
    axes.plot(mean, bottom, "o", color=POSTERIOR, label="posterior mean")
    priors = np.unique(fit.column("prior_mean"))
    axes.plot(priors, np.full(len(priors), -0.12), "^", color=PRIOR, label="prior mean")
    axes.set(yticks=[0, 1], yticklabels=["shrunken", "observed"], ylim=(-0.2, 1.1))
    axes.set_xlabel(_quantity(fit))
    axes.set_title("Shrinkage", loc="left")


def _shrinkage_cloud(axes: Axes, fit: Shrunken, rows: np.ndarray) -> None:
    observed, mean = fit.column("observed")[rows], fit.column("mean")[rows]
    shrinkage = fit.column("shrinkage")[rows]
    dots = axes.scatter(
        observed, mean, _dot(rows) ** 2, shrinkage, vmin=0, vmax=1, linewidths=0, rasterized=True
    )
    ends = [mean.min(), mean.max()]
    axes.plot(ends, ends, "--", color=OBSERVED, linewidth=1, label="no shrinkage")
    axes.figure.colorbar(dots, cax=axes.inset_axes((1.01, 0, 0.02, 1)), label="shrinkage")
    axes.set(xlabel=f"observed {_quantity(fit)}", ylabel="posterior mean")
    axes.set_title("Shrinkage", loc="left")


def _labelled_intervals(axes: Axes, fit: Shrunken, rows: np.ndarray) -> None:
    _interval_bars(axes, fit, rows, rows, width=2.5)
    axes.plot(fit.column("prior_mean"), "_", color=PRIOR, markersize=12, label="prior mean")
    observed = fit.column("observed")
    axes.plot(observed, "o", color=OBSERVED, markerfacecolor="none", label="observed")
    axes.plot(fit.column("mean"), "o", color=POSTERIOR, markersize=5, label="posterior mean")
    _name_groups(axes, fit)


def _ranked_intervals(axes: Axes, fit: Shrunken, rows: np.ndarray) -> None:
    ranks = np.linspace(1, len(fit.table), len(rows))
    _interval_bars(axes, fit, rows, ranks, width=float(np.clip(300 / len(rows), 0.12, 2.5)))
    priors = fit.column("prior_mean")
    if np.allclose(priors, priors[0], rtol=1e-9, atol=0):  # varying ones would hide the intervals
        axes.axhline(priors[0], color=PRIOR, linewidth=1, label="prior mean")
    axes.plot(ranks, fit.column("mean")[rows], color=POSTERIOR, label="posterior mean")
    axes.set_xlabel("groups, ranked by posterior mean")


def _interval_bars(
    axes: Axes, fit: Shrunken, rows: np.ndarray, places: np.ndarray, width: float
) -> None:
    ends = [np.column_stack([places, fit.column(name)[rows]]) for name in ("lower", "upper")]
    bars = LineCollection(list(np.stack(ends, 1)), colors=INTERVAL, linewidths=width, zorder=1)
    bars.set_rasterized(len(rows) > FEW)
    axes.add_collection(bars)
    axes.set_ylabel(_quantity(fit))
    axes.set_title(f"{100 * fit.level:.10g}% intervals", loc="left")


def _coverage(axes: Axes, fit: Shrunken, rows: np.ndarray) -> None:
    covered = fit.column("coverage")
    label = f"Rao-Blackwellised (mean {covered.mean():.3f})"
    if len(rows) <= FEW:
        errors = 2 * fit.column("coverage_se")
        axes.errorbar(rows, covered, errors, fmt="o", color=POSTERIOR, label=f"{label} ± 2 se")
        axes.plot(fit.column("simple_coverage"), "x", color=INTERVAL, label="simple")
        _name_groups(axes, fit)
    else:
        size = fit.column(fit.family.size_name)[rows]
        axes.plot(size, covered[rows], ".", color=POSTERIOR, markersize=_dot(rows), label=label)
        axes.set_xscale("log" if size.max() > 20 * size.min() else "linear")
        axes.set_xlabel(_SIZE_LABELS[fit.family.size_name])
    axes.axhline(fit.level, color=OBSERVED, linewidth=1, label="nominal")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, fit.level - 0.01), max(high, min(1, fit.level + 0.01)))
    axes.set_ylabel("coverage")
    axes.set_title("Coverage", loc="left")


def _name_groups(axes: Axes, fit: Shrunken) -> None:
    names = [" ".join((name or "").split()) for name in fit.table["id"].to_pylist()]
    letters = get_font(findfont(FontProperties())).get_charmap()
    names = [  # a letter that the font lacks would be drawn as a box
        name if all(ord(letter) in letters for letter in name) else f"row {row}"
        for row, name in enumerate(names, 1)
    ]
    names = [name if len(name) <= 16 else name[:15] + "…" for name in names]
    axes.set_xticks(range(len(names)), names, fontsize="small", parse_math=False)
    if max(map(len, names)) * len(names) > 85:
        for label in axes.get_xticklabels():
            label.set(rotation=60, horizontalalignment="right", rotation_mode="anchor")
    axes.set_xlabel("group")


def _quantity(fit: Shrunken) -> str:
    return "mean" if fit.family.name == "gaussian" else "rate"


def _dot(rows: np.ndarray) -> float:
    """A marker's diameter, smaller the more there are."""
    return float(np.clip(150 / np.sqrt(len(rows)), 2.2, 6))
