"""Scoring: from a design and each row's deepest known node to a rate with its interval."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.cells.paths import PathIndex, Paths
from mlh_spark.encoding.observations import Design
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.nodes import POSTERIOR, node_paths, read_stack

Z_95 = 1.959963984540054
SCORES = pa.schema(
    [(name, pa.float64()) for name in ("prediction", "lower", "upper")] + [("depth", pa.int32())]
)
KNOWN_COLUMNS = ("depth", *POSTERIOR)


class Known(NamedTuple):
    """Posteriors of nodes, as in the node table. The root has depth 0 and zeros throughout."""

    depth: np.ndarray  # (n,)
    mean: np.ndarray  # (q, n)
    covariance: np.ndarray  # (q, q, n)
    sensitivity: np.ndarray  # (q, p, n)

    @staticmethod
    def of(table: pa.Table, fitted: Fitted) -> "Known":
        """From the columns `KNOWN_COLUMNS`, in that order. Nulls stand for the root."""
        p, q = len(fitted.fixed_basis), len(fitted.random_basis)
        depth, mean, covariance, sensitivity = table.columns
        return Known(
            to_numpy(depth.combine_chunks()),
            read_stack(mean, q),
            read_stack(covariance, q, q),
            read_stack(sensitivity, q, p),
        )


class Matches(NamedTuple):
    """Each row's deepest known node."""

    known: Known
    node: np.ndarray  # (rows,) a place in `known`


class NodeFinder:
    """A whole node table in memory."""

    def __init__(self, table: pa.Table, fitted: Fitted) -> None:
        self.index = PathIndex(node_paths(table), fitted.coordinates.widths)
        # The root goes last, where the index's −1 for "no node" points.
        known = Known.of(table.select(KNOWN_COLUMNS), fitted)
        self.known = Known(*(np.insert(part, len(table), 0, axis=-1) for part in known))

    def __call__(self, design: Design) -> Matches:
        return Matches(self.known, self.index.find(Paths.of(design.keys, design.depth)))


Find = Callable[[Design], Matches]


@dataclass(frozen=True)
class Forecast:
    """The normal posterior of some rows' linear predictors."""

    fitted: Fitted
    centre: np.ndarray
    effect_variance: np.ndarray  # from the node effects, given β
    variance: np.ndarray  # with the error of β as well
    depth: np.ndarray

    @staticmethod
    def of(fitted: Fitted, design: Design, matches: Matches) -> "Forecast":
        (known, node), pattern = matches, design.pattern
        fixed = design.fixed @ fitted.fixed_basis
        random = (design.random @ fitted.random_basis).T.take(pattern, axis=1)
        depth = known.depth.take(node)

        # A path that stops early names an inner node, unless the fit gave such rows no place.
        above = np.cumsum([0 * fitted.gammas[0], *fitted.gammas], axis=0).transpose(1, 2, 0)
        keeps = fitted.encoding.spec.coarse == "keep"
        unseen = above[..., design.depth if keeps else [-1]] - above[..., depth]
        covariance = known.covariance.take(node, axis=-1) + unseen
        effect_variance = np.maximum(np.einsum("in,ijn,jn->n", random, covariance, random), 0)

        # The data pin down x'β + z'φ better than either part: φ moves against an error in β.
        variance = effect_variance.copy()
        rows = max(1, 2**20 // max(known.sensitivity[..., 0].size, 1))
        for start in range(0, len(node), rows):
            part = slice(start, start + rows)
            shared = np.einsum(
                "in,ijn->jn", random[:, part], known.sensitivity.take(node[part], -1)
            )
            lever = fixed.T.take(pattern[part], axis=1) - shared
            variance[part] += np.maximum((fitted.beta_covariance @ lever * lever).sum(axis=0), 0)

        centre = (fixed @ fitted.beta + design.offset).take(pattern)
        centre += (random * known.mean.take(node, axis=-1)).sum(axis=0)
        return Forecast(fitted, centre, effect_variance, variance, depth)

    def prediction(self) -> np.ndarray:
        if self.fitted.averaged:
            return self.fitted.family.average_mean(self.centre, self.effect_variance)
        return self.fitted.family.mean(self.centre)

    def quantile(self, deviate: float | np.ndarray) -> np.ndarray:
        """The rate this many standard deviations above the centre."""
        return self.fitted.family.mean(self.centre + deviate * np.sqrt(self.variance))

    def scores(self, usable: np.ndarray) -> list[pa.Array]:
        """The columns of `SCORES`. A row that is not usable has only its depth."""
        rates = self.prediction(), self.quantile(-Z_95), self.quantile(Z_95)
        return [*(to_arrow(rate, usable) for rate in rates), to_arrow(self.depth.astype(np.int32))]
