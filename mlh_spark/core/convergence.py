"""Sweep at fixed parameters until the sites stop changing."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from mlh_spark.core.filter import Smoothed, smooth_level
from mlh_spark.core.scalar_filter import ScalarFilter
from mlh_spark.core.sites import Rule
from mlh_spark.core.sweep import (
    LevelState,
    Point,
    SiteUpdate,
    SweepTotals,
    filter_up,
    root_posterior,
    smooth_down,
    update_sites,
)
from mlh_spark.core.tree import Tree

MAX_SWEEPS = 200
LEAST_DAMPING = 0.1
FASTEST_RATE = 0.03  # never count on a sweep to shrink the movement by more than this
PATIENCE = 12  # sweeps without a new smallest movement, after which it is a cycle
FLOOR = 1e-3  # a movement that stalls below this is rounding, or the quadrature's own error


@dataclass(frozen=True)
class SweepRequest:
    point: Point
    rule: Rule
    tolerance: float = 1e-3  # the movement left, which bounds the gradient's error in std errors
    restart: bool = False  # forget the sites of earlier requests


class SiteIteration(ABC):
    """The loop over sweeps. A subclass says where a sweep runs, and keeps its sites."""

    def __init__(self) -> None:
        self.rule: Rule | None = None  # the one that made the present sites
        self.rate = 0.5  # by how much a sweep was last seen to shrink the movement
        self.damping = 1.0

    @abstractmethod
    def sweep(self, point: Point, update: SiteUpdate | None, cold: bool) -> SweepTotals:
        """Renew the sites if asked (from nothing if `cold`), filter and smooth."""

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        point, rule = request.point, request.rule
        last, self.rule = self.rule, rule
        related = last == rule or bool(last and last.warm_up and rule.warm_up)
        cold = request.restart or not related
        if rule.warm_up is None:
            return self.sweep(point, SiteUpdate(rule), cold)
        if cold:
            self.rate, self.damping = 0.5, 1.0
            for place, starter in enumerate(rule.warm_up):
                self.sweep(point, SiteUpdate(starter), place == 0)
        else:
            self.sweep(point, None, False)

        sizes: list[float] = []
        for _ in range(MAX_SWEEPS):
            totals = self.sweep(point, SiteUpdate(rule, self.damping), False)
            sizes.append(np.sqrt(totals.movement) / self.damping)
            if len(sizes) > 1:
                self._adapt(sizes[-1] / sizes[-2], totals.recoil / (sizes[-2] * self.damping) ** 2)
            left = sizes[-1] * self.rate / (1 - self.rate)
            stalled = len(sizes) - 1 - np.argmin(sizes)
            if stalled > 1 and sizes[-1] < FLOOR:
                left = 0.0
            if not left > request.tolerance or stalled > PATIENCE:
                break
        return replace(totals, remaining=left**2)

    def _adapt(self, ratio: float, echo: float) -> None:
        """`echo` is how much of the last move this one repeats: negative after an overshoot."""
        self.rate = float(np.clip(ratio, FASTEST_RATE, 0.9))
        if ratio > 0.3 or echo > 0.2:
            self.damping = float(np.clip(self.damping / max(1 - echo, 0.7), LEAST_DAMPING, 1))


class TreeSolver(SiteIteration):
    """Converges the sites of whole subtrees in this process."""

    def __init__(self, tree: Tree) -> None:
        super().__init__()
        self.tree = tree
        self._states: list[LevelState] | None = None
        self._scalar = ScalarFilter.of(tree)

    @property
    def warm(self) -> list[LevelState] | None:
        """Each level's sites, with their columns, and marginals."""
        return self._states and [
            state._replace(sites=state.sites and state.sites.with_columns())
            for state in self._states
        ]

    def converge_sites(self, request: SweepRequest) -> SweepTotals:
        with np.errstate(all="ignore"):  # a wild trial point gives NaN, and the search steps back
            totals = super().converge_sites(request)
            return self._with_columns(request.point, totals) if self._scalar else totals

    def converge_for_nodes(self, request: SweepRequest) -> None:
        """`converge_sites` for a caller that needs no statistics."""
        with np.errstate(all="ignore"):
            super().converge_sites(request)

    def sweep(self, point: Point, update: SiteUpdate | None, cold: bool) -> SweepTotals:
        tree, old = self.tree, None if cold else self._states
        at_once = point.all_columns and update is not None and update.rule.warm_up is None
        warm = update_sites(tree, old, point, update, columns=at_once or not self._scalar)
        if self._scalar:
            self._states, totals = self._scalar.sweep(warm, point)
        else:
            self._states, _, totals = smooth_down(tree, warm, point, filter_up(tree, warm, point))
        return totals

    def smoothed(self, point: Point) -> list[Smoothed]:
        """The nodes' posteriors under the present sites."""
        warm, levels = update_sites(self.tree, self.warm, point, None), []
        above = root_posterior(point)
        for level, upward in zip(self.tree.levels, filter_up(self.tree, warm, point), strict=True):
            levels.append(smooth_level(upward, point.gammas[level.depth], above.take(level.parent)))
            above = levels[-1].posterior
        return levels

    def _with_columns(self, point: Point, totals: SweepTotals) -> SweepTotals:
        """Add the fixed-effect columns to the totals of the compiled sweep."""
        assert self._scalar and self._states
        if point.all_columns or any(s.sites and not s.sites.cells for s in self._states):
            warm = [LevelState(state.sites) for state in self.warm or ()]
            full = smooth_down(self.tree, warm, point, filter_up(self.tree, warm, point)).totals
            return replace(totals, gram=full.gram, squares=full.squares)
        gram = self._scalar.normal_equations(self._states, point)
        gram[0, 0] = totals.gram[0, 0]
        return replace(totals, gram=gram)
