"""The plots of a fitted model. None holds a user's text: names go in the page's captions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator, NullFormatter

from mlh_spark.core.families import Family
from mlh_spark.report.node_statistics import Picks, Rates
from mlh_spark.report.shrink_plots import INTERVAL, OBSERVED, POSTERIOR, PRIOR

LARGE, SMALL = (5.0, 3.7), (3.4, 2.0)  # inches
CHAINS = (PRIOR, POSTERIOR, "#009E73", "#CC79A7")
SHADES = ListedColormap(colormaps["viridis"](np.linspace(0.88, 0, 64)))  # no faint yellow


class Smoothing(NamedTuple):
    """Some nodes before and after smoothing."""

    family: Family
    size: np.ndarray
    raw: np.ndarray
    smoothed: np.ndarray
    overall: float

    @staticmethod
    def of(nodes: Picks, rates: Rates) -> "Smoothing":
        family, raw = rates.fitted.family, nodes.total / nodes.size
        return Smoothing(family, nodes.size, raw, rates.smoothed(nodes), rates.overall)

    @property
    def dot(self) -> float:
        return _dot(len(self.size))


def figure(size: tuple[float, float], *panels: Callable[[Axes], None]) -> Figure:
    """The panels side by side, each of this size."""
    drawn = Figure(figsize=(size[0] * len(panels), size[1]), layout="constrained")
    for axes, panel in zip(drawn.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize="small")
        panel(axes)
    return drawn


def by_amount(nodes: Smoothing, axes: Axes) -> None:
    style: dict[str, Any] = {"s": nodes.dot, "linewidths": 0}
    axes.scatter(nodes.size, nodes.raw, color=INTERVAL, label="raw", **style)
    axes.scatter(nodes.size, nodes.smoothed, color=POSTERIOR, alpha=0.55, label="smoothed", **style)
    axes.axhline(nodes.overall, color=PRIOR, linewidth=1, label="overall")
    if nodes.size.max() > 20 * nodes.size.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.xaxis.set_minor_formatter(NullFormatter())
    _rate_scale(axes, "y", nodes, np.r_[nodes.raw, nodes.smoothed])
    axes.set(xlabel=f"{nodes.family.size_name} in the node", ylabel=nodes.family.mean_name)
    _legend(axes)


def raw_against_smoothed(nodes: Smoothing, axes: Axes) -> None:
    order = np.argsort(nodes.size, kind="stable")
    raw, smoothed, size = nodes.raw[order], nodes.smoothed[order], nodes.size[order]
    if size[-1] == size[0]:
        axes.scatter(raw, smoothed, nodes.dot, POSTERIOR, linewidths=0)
    else:
        scale = LogNorm() if size[-1] > 20 * size[0] else None
        dots = axes.scatter(raw, smoothed, nodes.dot, size, norm=scale, cmap=SHADES, linewidths=0)
        bar = axes.figure.colorbar(dots, aspect=35, pad=0.02, format=EngFormatter(sep=""))
        bar.set_label(f"{nodes.family.size_name} in the node")
        bar.ax.tick_params(labelsize="small")
    ends = [smoothed.min(), smoothed.max()]
    axes.plot(ends, ends, "--", color=OBSERVED, linewidth=1, label="no smoothing")
    _rate_scale(axes, "x", nodes, raw)
    _rate_scale(axes, "y", nodes, smoothed)
    quantity = nodes.family.mean_name
    axes.set(xlabel=f"raw {quantity}", ylabel=f"smoothed {quantity}")
    _legend(axes)


def calibration(
    family: Family, curve: Sequence[Mapping[str, float]], rmse: float, axes: Axes
) -> None:
    """Each group's mean response, with the range that chance gives a calibrated model."""
    weight, predicted, observed = (
        np.array([group[name] for group in curve]) for name in ("weight", "predicted", "observed")
    )
    reach = 1.96 * rmse * np.sqrt(family.variance(predicted) / weight)
    low, high = predicted - reach, predicted + reach
    if family.support != "real":
        low, high = (
            np.maximum(low, 0),
            np.minimum(high, 1 if family.support == "proportion" else np.inf),
        )
    axes.fill_between(predicted, low, high, color=INTERVAL, alpha=0.4, lw=0, label="95% by chance")
    axes.plot(predicted, predicted, "--", color=OBSERVED, linewidth=1, label="calibrated")
    axes.plot(predicted, observed, "o", color=POSTERIOR, label="observed")
    axes.set(xlabel=f"predicted {family.mean_name}", ylabel=f"observed {family.mean_name}")
    _legend(axes)


def residuals_by_prediction(
    family: Family, prediction: np.ndarray, residual: np.ndarray, axes: Axes
) -> None:
    """With the mean of each of some equal groups, which shows a bend that the dots hide."""
    axes.scatter(prediction, residual, _dot(len(residual)), INTERVAL, linewidths=0, label="row")
    axes.axhline(0, color=OBSERVED, linestyle="--", linewidth=1)
    edges = np.unique(np.quantile(prediction, np.linspace(0, 1, min(len(residual) // 25, 15) + 1)))
    group = np.searchsorted(edges[1:-1], prediction)
    count = np.bincount(group)
    means = (
        np.bincount(group, each)[count > 0] / count[count > 0] for each in (prediction, residual)
    )
    axes.plot(*means, "o-", color=POSTERIOR, markersize=4, label="mean of a group")
    if family.support != "real" and 0 < 30 * prediction.min() < prediction.max():
        axes.set_xscale("log")
    axes.set(xlabel=f"predicted {family.mean_name}", ylabel="quantile residual")
    _legend(axes)


def normal_quantiles(values: np.ndarray, label: str, axes: Axes) -> None:
    """A Q-Q plot against the standard normal, with each point's own 95% range."""
    from scipy.special import betaincinv, ndtri

    rank = np.arange(1, len(values) + 1)
    low, middle, high = (ndtri(betaincinv(rank, rank[::-1], p)) for p in (0.025, 0.5, 0.975))
    axes.fill_between(middle, low, high, color=INTERVAL, alpha=0.4, linewidth=0)
    axes.plot(middle, middle, "--", color=OBSERVED, linewidth=1)
    axes.scatter(middle, np.sort(values), _dot(len(values)) / 2, POSTERIOR, linewidths=0, zorder=3)
    axes.set(xlabel="normal quantile", ylabel=label)


def steps(lengths: Sequence[float], axes: Axes) -> None:
    axes.plot(np.arange(1, len(lengths) + 1), lengths, "o-", color=PRIOR, markersize=3)
    if max(lengths) > 0:
        axes.set_yscale("log", nonpositive="mask")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.set(xlabel="step", ylabel="standard errors")


def course(runs: np.ndarray, estimate: float, unit: str, axes: Axes) -> None:
    """One parameter along (runs, steps) of a sampler or an iteration."""
    axes.set_prop_cycle(color=CHAINS)
    several = len(runs) > 1
    axes.plot(runs.T, linewidth=0.5 if several else 1.5, alpha=0.7 if several else 1)
    axes.axhline(estimate, color=OBSERVED, linestyle="--", linewidth=1)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.set_xlabel(unit)


def grid(sds: np.ndarray, scores: np.ndarray, axes: Axes) -> None:
    best = np.argmax(scores)
    axes.plot(sds, scores - scores[best], "o", color=INTERVAL, markersize=4)
    axes.plot(sds[best], 0, "o", color=POSTERIOR)
    axes.set(xlabel="sd", ylabel="below the best")


def _dot(count: int) -> float:
    """A marker's area, smaller the more there are."""
    return float(np.clip(300 / np.sqrt(count), 7, 30))


def _rate_scale(axes: Axes, which: str, nodes: Smoothing, values: np.ndarray) -> None:
    """Rare rates get an axis that is logarithmic but for a stretch next to 0."""
    if nodes.family.support == "real":
        return
    axis = getattr(axes, f"{which}axis")
    if values.max() > 8 * np.median(nodes.smoothed) and np.median(nodes.smoothed) > 0:
        linear = 10 ** np.floor(np.log10(np.median(nodes.smoothed) / 3))
        getattr(axes, f"set_{which}scale")("symlog", linthresh=linear, linscale=0.4)
        low = -linear / 3 if values.min() < linear else values.min() / 1.2
        high = 1.3 * values.max()
        if high < 300 * max(low, linear):  # few powers of ten are in view
            axis.set_ticks([0, *linear * np.outer(10.0 ** np.arange(4), [1, 3]).ravel()])
        axes.set(**{f"{which}lim": (low, high)})
    scale, sign = (100, "%") if nodes.family.support == "proportion" else (1, "")
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{scale * value:g}{sign}"))


def _legend(axes: Axes) -> None:
    legend = axes.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small"
    )
    for handle in filter(None, legend.legend_handles):
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([30])
