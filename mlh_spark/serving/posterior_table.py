"""The sums of `Forecast.of`, laid out as the rows of one table.

A scored row is a weighted sum t of a few of them: its fixed columns with the weights x, and for
each tree the q rows of its node with the weights z. The parts of t are

    centre | own: z'(the nodes' own covariance) | draws | lever: the error that comes from β

so the variance of the effects is own · z + |draws|², and the whole variance adds |lever|².
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlh_spark.model.average_category import square_root
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import NodeFinder, cumulative_gammas


class TreeRows(NamedTuple):
    """Where a tree's blocks of q rows begin."""

    first: int  # node n is at first + n · q, and the root, which is node −1, just before
    unseen: np.ndarray  # [known, named]: the prior covariance of the levels between those depths


@dataclass(frozen=True)
class PosteriorTable:
    rows: np.ndarray  # the p fixed columns come first, in the user's units; z is in the solver's
    trees: list[TreeRows]
    own: slice
    draws: slice
    lever: slice

    @staticmethod
    def of(fitted: Fitted, finder: NodeFinder) -> "PosteriorTable":
        p, q = len(fitted.fixed_basis), len(fitted.random_basis)
        own, draws = slice(1, 1 + q), slice(1 + q, 1 + q + fitted.draws)
        lever, root = slice(draws.stop, draws.stop + p), square_root(fitted.beta_covariance)
        rows = np.zeros(table_shape(fitted))
        rows[:p, 0], rows[:p, lever] = fitted.coefficients, fitted.fixed_basis @ root
        blocks, trees, start = rows[p:].reshape(-1, q, lever.stop), [], 0
        for tree, (_, known) in zip(fitted.encoding.hierarchy.trees, finder.trees, strict=True):
            count, depths = len(known.depth) - 1, len(tree.levels) + 1
            nodes = blocks[start + 1 : start + 1 + count]
            nodes[..., 0] = known.mean[:, :-1].T
            nodes[..., own] = known.covariance[..., :-1].transpose(2, 0, 1)
            nodes[..., draws] = known.draws[:-1]
            nodes[..., lever] = (-root.T @ known.sensitivities.take(np.arange(count))).transpose(
                2, 0, 1
            )

            above = cumulative_gammas(fitted, tree).transpose(2, 0, 1)
            named = above if fitted.encoding.spec.coarse == "keep" else above[[-1] * depths]
            places = start + 1 + count + np.arange(depths**2).reshape(depths, depths)
            blocks[places, :, own] = named - above[:, None]
            trees.append(TreeRows(p + q * (start + 1), p + q * places))
            start += 1 + count + depths**2
        return PosteriorTable(rows, trees, own, draws, lever)


def table_shape(fitted: Fitted) -> tuple[int, int]:
    p, q = len(fitted.fixed_basis), len(fitted.random_basis)
    others = sum(1 + (len(tree.levels) + 1) ** 2 for tree in fitted.encoding.hierarchy.trees)
    return p + q * (sum(fitted.nodes) + others), 1 + q + fitted.draws + p
