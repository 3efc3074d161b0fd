"""The sums of `Forecast.of`, laid out as rows of tables.

A scored row is a weighted sum t of a few of them: its fixed columns with the weights x, and for
each tree the q rows of its node with the weights z. The parts of t are

    centre | own: z'(the nodes' own covariance) | draws | beta_error: the error that comes from β

so the variance of the effects is own · z + |draws|², and the whole variance adds |beta_error|².
Beside a large factor most nodes have short `Sensitivities`. That error is in the coordinates of a
triangular root of Cov β, so their rows are short here too, and the other nodes have a tail.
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
    fixed: np.ndarray  # (p, width) for x in the user's units
    rows: np.ndarray  # the trees' blocks, for z in the solver's coordinates
    tails: np.ndarray  # the columns that `rows` lacks, if any, and then q is 1; the last row is 0
    tail_of: np.ndarray  # for each of `rows`, its place in `tails`
    trees: list[TreeRows]
    own: slice
    draws: slice
    beta_error: slice

    @staticmethod
    def of(fitted: Fitted, finder: NodeFinder) -> "PosteriorTable":
        p, q = len(fitted.fixed_basis), len(fitted.random_basis)
        own, draws = slice(1, 1 + q), slice(1 + q, 1 + q + fitted.draws)
        beta_error, root = slice(draws.stop, draws.stop + p), square_root(fitted.beta_covariance)
        fixed = np.zeros((p, beta_error.stop))
        fixed[:, 0], fixed[:, beta_error] = fitted.coefficients, fitted.fixed_basis @ root

        leading = [known.sensitivities.leading for _, known in finder.trees]
        short = min(map(len, leading)) if q == 1 else p
        blocks = np.zeros((block_count(fitted), q, draws.stop + short))
        tails, tail_of = list[np.ndarray](), np.full(len(blocks) * q, -1, np.int32)
        trees, start = [], 1
        for tree, (_, known) in zip(fitted.encoding.hierarchy.trees, finder.trees, strict=True):
            count, depths = len(known.depth) - 1, len(tree.levels) + 1
            nodes, sensitivities = blocks[start : start + count], known.sensitivities
            nodes[..., 0] = known.mean[:, :-1].T
            nodes[..., own] = known.covariance[..., :-1].transpose(2, 0, 1)
            nodes[..., draws] = known.draws[:-1]
            whole = np.arange(count)
            if len(sensitivities.leading) == short < p and q == 1:
                nodes[:, 0, beta_error] = -sensitivities.leading[:, :-1].T @ root[:short, :short]
                whole = np.flatnonzero(sensitivities.place >= 0)
            beta_errors = (-root.T @ sensitivities.take(whole)).transpose(2, 0, 1)
            nodes[whole, :, beta_error] = beta_errors[..., :short]
            if short < p:
                tail_of[start + whole] = sum(map(len, tails)) + np.arange(len(whole))
                tails.append(beta_errors[:, 0, short:])

            above = cumulative_gammas(fitted, tree).transpose(2, 0, 1)
            named = above if fitted.encoding.spec.coarse == "keep" else above[[-1] * depths]
            places = start + count + np.arange(depths**2).reshape(depths, depths)
            blocks[places, :, own] = named - above[:, None]
            trees.append(TreeRows(q * start, q * places))
            start += count + depths**2 + 1
        rows, tail = blocks.reshape(len(tail_of), -1), np.vstack([*tails, np.zeros(p - short)])
        return PosteriorTable(fixed, rows, tail, tail_of, trees, own, draws, beta_error)


def block_count(fitted: Fitted) -> int:
    others = sum(1 + (len(tree.levels) + 1) ** 2 for tree in fitted.encoding.hierarchy.trees)
    return sum(fitted.nodes) + others
