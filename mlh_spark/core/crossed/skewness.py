"""The correction for the skewness that a site for each group drops.

With one tree a leaf's rows share a site, and are integrated together. With several they fall in
different groups, and where events are rare each site drops a little skewness, all of one sign. The
leaves' variance then comes out a few percent low. The second term of EP's cumulant expansion
(Opper, Paquet and Winther 2013) restores it: Σ t_i t_j Cov(u_i, u_j)³ / 12 over the pairs of
groups, where t is the tilted density's third cumulant over its variance cubed.

Only the pairs that share a leaf are counted, and only for a leaf level with one term. Their
covariance is v s_i s_j, with v = γ / (1 + γH), and s the group's z times its h_k / h.
"""

import numpy as np

from mlh_spark.core.crossed.incidence import Beliefs, Incidence
from mlh_spark.core.crossed.nodes import NodeFilter, parameters_of
from mlh_spark.core.sweep import Point


def skewness_sums(
    incidence: Incidence, tree: int, leaves: int, point: Point, share: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """(2, nodes) Σ t s³ and Σ (t s³)² in one tree, whose last level has the number `leaves`."""
    count = incidence.other_nodes if tree else incidence.main_nodes
    if (axis := _single_axis(point, leaves)) is None:
        return np.zeros((2, count))
    if incidence.direction is not None:
        share = share * (incidence.direction @ axis)
    terms, node = t * share * share * share, incidence.places[:, tree].astype(np.intp)
    return np.array([np.bincount(node, terms, count), np.bincount(node, terms * terms, count)])


def seen_shares(beliefs: Beliefs, h: np.ndarray) -> np.ndarray:
    """(trees, groups) h_k / h."""
    return beliefs.seen.T / np.maximum(h, np.finfo(float).tiny)


def correction(beliefs: NodeFilter, sums: np.ndarray) -> tuple[float, np.ndarray]:
    """What to add to the log-likelihood, and (d,) to the squares of the score."""
    point, value = beliefs.point, 0.0
    squares = np.zeros(point.parameters_above(len(point.bases)))
    for number, span in (tree[-1] for tree in beliefs.nodes.trees):
        if (axis := _single_axis(point, number)) is not None:
            gamma = axis @ point.gammas[number] @ axis
            shrinkage = 1 / (
                1 + gamma * np.einsum("i,nij,j->n", axis, beliefs.precision[span], axis)
            )
            variance, pairs = gamma * shrinkage, sums[0, span] ** 2 - sums[1, span]
            value += float(pairs @ (variance * variance * variance)) / 12
            squares[parameters_of(point, number)] = pairs @ (variance * shrinkage) ** 2 / 2
    return value, squares


def _single_axis(point: Point, number: int) -> np.ndarray | None:
    """The direction of a level's effects, if it has just one variance."""
    basis = point.bases[number]
    return np.linalg.eigh(basis[0])[1][:, -1] if len(basis) == 1 else None
