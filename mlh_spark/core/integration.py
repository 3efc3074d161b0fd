"""The exact likelihood of whole subtrees with random intercepts, and its gradient.

The likelihood of all the data below a node is a function of one number, the node's φ. It is passed
up on grids, and the posterior probabilities of the grid points are passed down, so the time is
linear in the nodes at any depth. Grids that fail their error check are widened or refined.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlh_spark.core.convergence import SweepRequest, TreeSolver
from mlh_spark.core.families import Family
from mlh_spark.core.grids import PAD, Grid, GridSpec, blocks, first_specs, lay_out
from mlh_spark.core.propagation import MomentMatched
from mlh_spark.core.sweep import Point, SweepTotals, filter_up
from mlh_spark.core.transfer import Narrow, Trapezoid
from mlh_spark.core.tree import Groups, Level, Tree

EDGE_CHECK = 1e-8  # the probability allowed at either end of a grid
ROUGHNESS_CHECK = 1e-3  # the error allowed with every other point; the rule's is below its square
WIDER, FINER = 1.7, 0.6
MOST_ROUNDS = 8
PLACING_TOLERANCE = 0.3  # posterior sd by which the approximate means may be off, in all


class Integral(NamedTuple):
    value: float  # without the constant that no parameter changes
    gradient: np.ndarray  # in β, then in the variances
    faults: list[np.ndarray]  # for each depth (3, n): too short below, too short above, too rough

    @property
    def passed(self) -> bool:
        return not any(fault.any() for fault in self.faults)


class Placed(NamedTuple):
    integral: Integral
    grids: list[Grid]
    totals: SweepTotals  # of the Gaussian approximation that placed the grids


def place_and_integrate(family: Family, tree: Tree, point: Point, care: float = 1.0) -> Placed:
    """Integrate on grids that pass their checks. `care` divides steps and widens ranges."""
    solver, sd = TreeSolver(tree), _sd(point)
    totals = solver.converge_sites(SweepRequest(point, MomentMatched(family), PLACING_TOLERANCE))
    assert solver.warm is not None
    specs = first_specs(filter_up(tree, solver.warm, point), solver.smoothed(point), sd)
    specs = [w._replace(reach=w.reach * care**0.5, step=w.step / care) for w in specs]
    for _ in range(MOST_ROUNDS):
        grids = lay_out(tree, specs, sd)
        integral = integrate(family, tree, point, grids)
        if integral.passed:
            break
        specs = list(map(_adjusted, specs, integral.faults))
    return Placed(integral, grids, totals)


def integrate(family: Family, tree: Tree, point: Point, grids: list[Grid]) -> Integral:
    logs, value = _ascend(family, tree, point, grids)
    above, sd = np.ones(1), _sd(point)
    slope = _slope(family, tree.levels[0].groups, point.beta, grids[0], above)
    scores, faults = [], [np.zeros((3, 1), bool)]
    for level in tree.levels[1:]:
        depth = level.depth
        grid, parents = grids[depth], grids[depth - 1]
        probability, score, fault = grid.zeros(), 0.0, np.zeros((3, len(level)), bool)
        for nodes, rule in _rules(level, grid, parents, logs[depth], sd[depth]):
            descent = rule.descend(above[parents.places(level.parent[nodes])])
            probability[grid.places(nodes)] = descent.probability
            score += descent.score
            fault[:2, nodes] = descent.edges > EDGE_CHECK
            fault[2, nodes] = descent.roughness > ROUGHNESS_CHECK
        slope += _slope(family, level.groups, point.beta, grid, probability)
        scores.append(score * point.bases[depth][:, 0, 0])
        faults.append(fault)
        above = probability
    return Integral(value, np.concatenate([slope, *scores]), faults)


def _ascend(
    family: Family, tree: Tree, point: Point, grids: list[Grid]
) -> tuple[list[np.ndarray], float]:
    """Each node's log-likelihood on its grid, less its peak, and the whole log-likelihood."""
    logs, value, sd = [grid.zeros() for grid in grids], 0.0, _sd(point)
    for level in reversed(tree.levels):
        depth, groups = level.depth, level.groups
        grid, log = grids[depth], logs[depth]
        for cells, places, predictor, cumulant, _ in _on_grid(family, groups, point.beta, grid):
            own = groups.total[cells, None] * predictor - groups.size[cells, None] * cumulant
            np.add.at(log, places.ravel(), own.ravel())
        peaks = np.maximum.reduceat(log, grid.start)
        log -= np.repeat(peaks, grid.count)
        value += peaks.sum()
        if depth:
            for nodes, rule in _rules(level, grid, grids[depth - 1], log, sd[depth]):
                places = grids[depth - 1].places(level.parent[nodes])
                np.add.at(logs[depth - 1], places.ravel(), rule.message.ravel())
    return logs, float(value)


def _rules(
    level: Level, grid: Grid, above: Grid, log: np.ndarray, sd: float
) -> Iterator[tuple[np.ndarray, Narrow | Trapezoid]]:
    """Blocks of nodes of one shape. Both passes make the rules anew, so that none is stored."""
    count, own = above.count[level.parent], np.where(grid.narrow, 0, grid.count)
    for nodes in blocks((count << 32) + own, count * np.maximum(own, 2 * PAD + 1)):
        values = log[grid.places(nodes)]
        if grid.narrow[nodes[0]]:
            yield nodes, Narrow(values, grid.step[nodes], sd)
        else:
            parents = above.points(level.parent[nodes])
            yield nodes, Trapezoid(values, grid.points(nodes), parents, sd)


def _on_grid(
    family: Family, groups: Groups, beta: np.ndarray, grid: Grid
) -> Iterator[tuple[np.ndarray, ...]]:
    """Blocks of cells, with their places, predictors, cumulants and means on their nodes' grids."""
    node, fixed = groups.node[groups.group], groups.predictor(beta)
    for cells in blocks(grid.count[node], grid.count[node]):
        points = grid.points(node[cells])
        cumulant, mean = family.canonical.on_grid(fixed[None, None, cells], points.T)
        yield cells, grid.places(node[cells]), fixed[cells, None] + points, cumulant[0].T, mean[0].T


def _slope(
    family: Family, groups: Groups, beta: np.ndarray, grid: Grid, probability: np.ndarray
) -> np.ndarray:
    """X'(y − E μ) over one level's cells."""
    residual = np.zeros(len(groups.size))
    for cells, places, _, _, mean in _on_grid(family, groups, beta, grid):
        errors = groups.total[cells, None] - groups.size[cells, None] * mean
        residual[cells] = (probability[places] * errors).sum(axis=1)
    return np.bincount(groups.pattern, residual, len(groups.fixed)) @ groups.fixed


def _adjusted(spec: GridSpec, fault: np.ndarray) -> GridSpec:
    return spec._replace(reach=spec.reach * WIDER ** fault[:2], step=spec.step * FINER ** fault[2])


def _sd(point: Point) -> np.ndarray:
    return np.sqrt([gamma[0, 0] for gamma in point.gammas])
