"""`--coarse random`: each row whose path stops early goes to a random child, level by level.

Until that is done, coarse rows with different responses are kept in different cells, by a *mark*:
the response, or its hash with the precision, as one more covariate.
A binomial row counts as its single trials.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlh_spark.cells.cells import Cells, Sums, distinct_values
from mlh_spark.cells.paths import ABSENT, PathIndex, Paths
from mlh_spark.cells.sampling import ROUNDING, cell_keys
from mlh_spark.core.draws import Purpose, binomial_quantile, uniforms
from mlh_spark.core.families.gaussian import weighted_rows
from mlh_spark.core.hashing import hash_rows, mix
from mlh_spark.encoding.observations import Observations


@dataclass(frozen=True)
class Assignment:
    widths: tuple[int, ...]  # how many key columns name a node of each depth, the root's 0 first
    binomial: bool
    seed: int

    @property
    def levels(self) -> int:
        return len(self.widths) - 1

    def mark(self, observations: Observations) -> Observations:
        design = observations.design
        marked = (design.depth[0] < self.levels) & (not self.binomial)
        mark = observations.response
        if observations.precision is not None:
            mark = hash_rows(np.column_stack([mark, observations.precision])).astype(float)
        pairs = np.column_stack([design.pattern, np.where(marked, mark, 0)])
        first, pattern = distinct_values(pairs)
        old = design.pattern[first]
        fixed = np.column_stack([design.fixed[old], pairs[first, 1]])
        patterns = {"fixed": fixed, "random": design.random[old], "offset": design.offset[old]}
        return replace(observations, design=replace(design, pattern=pattern, **patterns))

    def __call__(self, cells: Cells) -> Cells:
        """Assign all the marked cells of a data set, in this process."""
        depths = cells.paths.depth
        moving = cells.take(slice(0, 0))
        for depth in range(self.levels):
            moving = Cells.merge([moving, cells.take(np.flatnonzero(depths == depth))])
            moving = self.step(moving, self.nodes(cells.paths, depth + 1), depth)
        return unmarked([moving, cells.take(np.flatnonzero(depths == self.levels))])

    def nodes(self, paths: Paths, depth: int) -> Paths:
        """The distinct nodes of this depth on some sorted paths."""
        width = self.widths[depth]
        first = np.flatnonzero(paths.differs(width) & (paths.depth >= depth))
        return paths.take(first).cut(depth, width)

    def step(self, cells: Cells, children: Paths, depth: int) -> Cells:
        """Share the cells at this depth among their children, which are distinct and sorted.

        A node that no row passes through has no children, and keeps its rows.
        """
        if not len(cells) or not len(children):
            return cells
        width = self.widths[depth]
        bounds = np.append(np.flatnonzero(children.differs(width)), len(children))
        parent = np.zeros(len(cells), int)
        if depth:
            parents = children.take(bounds[:-1]).cut(depth, width)
            parent = PathIndex(parents, self.widths).find(cells.paths)
        moves = (cells.paths.depth == depth) & (parent != ABSENT)
        movers, parent = cells.take(np.flatnonzero(moves)), parent[moves]

        parts, keys = [cells.take(np.flatnonzero(~moves))], cell_keys(movers)
        row_size = np.ones(len(movers))
        if cells.gaussian:
            row_size = movers.sums.size / weighted_rows(movers.sums.constant)
        for kind, (sizes, response) in enumerate(self._like_rows(movers.sums)):
            amount = sizes / row_size
            rows = np.floor(amount * (1 + ROUNDING))
            rest = np.where(amount - rows > ROUNDING * amount, amount - rows, 0)
            # What is left of a weight that is not whole moves as one light row.
            for light, (count, weight) in enumerate([(rows, np.ones(len(rows))), (rest > 0, rest)]):
                lot = mix(keys + np.uint64(2 * kind + light))
                cell, child, count = self._share(lot, count, bounds[parent], bounds[parent + 1])
                size = count * (weight * row_size)[cell]
                sums = Sums(*((part / movers.sums.size)[cell] * size for part in movers.sums))
                sums = sums._replace(size=size, total=size * response[cell])
                parts.append(replace(movers.take(cell), paths=children.take(child), sums=sums))
        return Cells.merge(parts)

    def _like_rows(self, sums: Sums) -> list[tuple[np.ndarray, np.ndarray]]:
        """The cells' rows by response: their size, and the response of each."""
        if not self.binomial:
            return [(sums.size, sums.total / sums.size)]
        ones = np.ones(len(sums.size))
        return [(sums.total, ones), (np.maximum(sums.size - sums.total, 0), 0 * ones)]

    def _share(
        self, keys: np.ndarray, counts: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Multinomial draws over the children low ≤ i < high, by halving that range.

        Returns each share's place among the keys, its child and its count.
        """
        cell, counts, finished = np.arange(len(keys)), counts.astype(float), []
        while True:
            single, wide = (counts > 0) & (high - low == 1), (counts > 0) & (high - low > 1)
            finished.append((cell[single], low[single], counts[single]))
            if not wide.any():
                cell, child, counts = map(np.concatenate, zip(*finished, strict=True))
                return cell, child, counts
            cell, keys, counts, low, high = (a[wide] for a in (cell, keys, counts, low, high))
            middle = (low + high) // 2
            chance = uniforms(keys, self.seed, Purpose.CHILD)
            left = binomial_quantile(chance, counts, (middle - low) / (high - low))
            cell, keys = np.tile(cell, 2), np.append(mix(keys), mix(~keys))
            counts = np.append(left, counts - left)
            low, high = np.append(low, middle), np.append(middle, high)


def unmarked(parts: Sequence[Cells]) -> Cells:
    """Merge marked cells into ordinary ones."""
    plain = [
        replace(p, patterns=p.patterns._replace(fixed=p.patterns.fixed[:, :-1])) for p in parts
    ]
    return Cells.merge([*plain, plain[0].take(slice(0, 0))])  # a lone part would not be collapsed
