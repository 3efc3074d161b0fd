"""The preconditioner of the iterative solver's conjugate gradients.

It is P = (K⁻¹ + H)⁻¹: each tree's own smoother, with the precisions H of belief propagation.

Where the trees' upper levels are confounded, P holds a whole subtree far more firmly than the data
do, and the iterations crawl. A *coarse space* W of those levels' steps mends that. P's own inverse
on W is taken out, and the exact one put in: P + W (Σ − Σ_P) W'. That is positive definite even if
Σ comes from an earlier sweep.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlh_spark.core.crossed.dense import DenseSolution, Steps
from mlh_spark.core.crossed.nodes import NodeFilter, NodeTrees
from mlh_spark.core.sweep import Point

MAX_COARSE = 800  # steps

Preconditioner = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a residual r to z and K⁻¹z."""


class CoarseSpace(NamedTuple):
    steps: Steps
    precision: np.ndarray  # S, from the data


def coarse_steps(nodes: NodeTrees, point: Point) -> Steps | None:
    """The smallest levels, as many as fit."""
    terms, levels = len(point.gammas[0]), nodes.levels
    sizes = np.array([span.stop - span.start for _, span in levels])
    order = np.argsort(sizes, kind="stable")
    chosen = order[terms * np.cumsum(sizes[order]) <= MAX_COARSE]
    steps = Steps(nodes, point, {levels[place].number for place in chosen})
    return steps if steps.count else None


def preconditioner(believed: NodeFilter, coarse: CoarseSpace | None) -> Preconditioner:
    def smooth(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, _ = believed.smoother(residual.copy())
        return z, residual - believed.weighted(z)

    if coarse is None:
        return smooth
    steps, point = coarse.steps, believed.point
    exact, used = (
        DenseSolution(steps, coarse.precision, point),
        {one.number for one in steps.levels},
    )
    gammas = [gamma * (number in used) for number, gamma in enumerate(point.gammas)]
    assumed = NodeFilter(steps.nodes, believed.precision, replace(point, gammas=gammas)).smoother

    def corrected(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (z, dual), (mean, left) = smooth(residual), exact.solve(residual)
        assumed_mean, assumed_left = assumed(residual.copy())
        for level in steps.levels:  # what is left of a step's pull is Γ⁻¹ times its mean
            left[level.nodes] -= assumed_left[level.nodes]
        return z + mean - assumed_mean, dual + steps.nodes.own_parts(left)

    return corrected
