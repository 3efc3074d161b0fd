"""The report's section for each tree: its smoothing, its extreme nodes, and its effects' shape."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mlh_spark.encoding.frame import Frame
from mlh_spark.formula.hierarchy import TreeSpec
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import Z_95
from mlh_spark.report import model_plots as plots
from mlh_spark.report.node_statistics import (
    EXTREMES,
    NodeQuantity,
    NodeStatistics,
    Picks,
    Rates,
    has_rates,
    node_statistics,
    subtree_rates,
    views,
)
from mlh_spark.report.pictures import Picture, picture

FEWEST_QUANTILES = 8  # a Q-Q plot of fewer nodes shows nothing


class TreeSection(NamedTuple):
    names: list[str]  # of its levels
    leaves: int
    drawn: int  # of the leaves
    smoothing: list[Picture]
    extremes: list[dict[str, Any]]
    quantiles: list[Picture]


def tree_sections(fitted: Fitted, nodes: Frame) -> list[TreeSection]:
    trees = zip(fitted.encoding.hierarchy.trees, node_statistics(fitted, nodes), strict=True)
    return [_section(fitted, nodes, tree, found) for tree, found in trees]


def _section(fitted: Fitted, nodes: Frame, tree: TreeSpec, found: NodeStatistics) -> TreeSection:
    rates, shown = Rates(fitted, found.spread), views(fitted, tree)
    listed = list(zip(shown, found.extremes, strict=True))
    inner = {
        view.depth: picks
        for view, picks in listed
        if view.term is None and view.depth < len(tree.levels)
    }
    below = subtree_rates(nodes, tree, rates, inner)
    return TreeSection(
        names=[level.name for level in tree.levels],
        leaves=fitted.nodes[tree.span][-1],
        drawn=len(found.sample.size),
        smoothing=_smoothing(found.sample, rates) if has_rates(fitted, tree) else [],
        extremes=[
            _extremes(tree, view, picks, rates, None if view.term else below.get(view.depth))
            for view, picks in listed
        ],
        quantiles=[
            _quantiles(tree, view, scores)
            for view, picks in zip(shown, found.samples, strict=True)
            if len(scores := picks.score[np.isfinite(picks.score)]) >= FEWEST_QUANTILES
        ],
    )


def _smoothing(sample: Picks, rates: Rates) -> list[Picture]:
    nodes = plots.Smoothing.of(sample, rates)
    panels = {"Raw against smoothed": plots.raw_against_smoothed}
    if np.ptp(nodes.size):
        panels["By the amount of data"] = plots.by_amount
    return [picture(name, plots.LARGE, partial(panel, nodes)) for name, panel in panels.items()]


def _extremes(
    tree: TreeSpec, view: NodeQuantity, picks: Picks, rates: Rates, below: np.ndarray | None
) -> dict[str, Any]:
    """`below` is the smoothed rate of each inner node's subtree."""
    reach = Z_95 * np.sqrt(picks.variance)
    value, lower, upper = picks.mean, picks.mean - reach, picks.mean + reach
    if view.term is None:
        value, lower, upper = rates.at(value), rates.at(lower), rates.at(upper)
    paths = [[key for key in row.values() if key is not None] for row in picks.keys.to_pylist()]
    raw, smoothed = picks.total / picks.size, value if below is None else below
    return {
        "level": tree.levels[view.depth - 1].name,
        "term": view.term,
        "inner": below is not None,
        "rows": list(zip(paths, picks.size, raw, smoothed, value, lower, upper, strict=True)),
        "gap_after": EXTREMES,
        "between": rates.fitted.nodes[tree.first_level + view.depth - 1] - len(paths),
    }


def _quantiles(tree: TreeSpec, view: NodeQuantity, scores: np.ndarray) -> Picture:
    caption = tree.levels[view.depth - 1].name + (f": {view.term}" if view.term else "")
    return picture(caption, plots.SMALL, partial(plots.normal_quantiles, scores, "effect / sd"))
