"""Cells: all the rows that share a path in every tree and a covariate pattern, added up."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlh_spark.arrays.distinct import distinct_rows, run_starts
from mlh_spark.cells.paths import Paths
from mlh_spark.core.families import Family
from mlh_spark.core.hashing import hash_rows
from mlh_spark.core.sorting import key_order
from mlh_spark.encoding.observations import Observations

MANY_PATTERNS = 100_000  # from which they are put in order on a thread of their own
OWN_PATTERNS = 0.99  # patterns to a cell, from which each gets its own, to be read in order


class Patterns(NamedTuple):
    """Covariate patterns, in the user's units."""

    fixed: np.ndarray  # (u, p), or packed; `Coordinates.columns` reads either
    random: np.ndarray  # (u, q)
    offset: np.ndarray  # (u,)

    def take(self, index: np.ndarray | slice) -> "Patterns":
        if isinstance(index, slice):
            return Patterns(*(part[index] for part in self))
        return Patterns(*(part.T.take(index, axis=-1).T for part in self))  # a column at a time


class Sums(NamedTuple):
    """What the likelihood needs of each cell's rows."""

    rows: np.ndarray  # input rows
    size: np.ndarray  # Σ weight · trials; here and in the next two, weight is times any precision
    total: np.ndarray  # Σ weight · response
    scatter: np.ndarray  # Σ weight · (response − the cell's mean)²; Gaussian only
    constant: np.ndarray  # Σ weight · `Family.log_constant`


@dataclass(frozen=True)
class Cells:
    """Distinct cells in their canonical order: by their path in the main tree, by their paths in
    the other trees, and then by an order of the patterns' values.

    The order depends on nothing but the data's content, not on its row order or partitioning.
    """

    paths: Paths  # in the main tree
    pattern: np.ndarray  # (n,) a place in `patterns`
    patterns: Patterns
    sums: Sums
    gaussian: bool
    crossed: tuple[Paths, ...] = ()  # in the other trees
    main: int = 0  # the main tree's place among the model's trees
    by_count: bool = False  # a cell's rows also share their response, which is a whole number

    @staticmethod
    def of(observations: Observations, family: Family, main: int = 0) -> "Cells":
        return Cells.of_rows(observations, family, main).collapse()

    @staticmethod
    def of_rows(observations: Observations, family: Family, main: int = 0) -> "Cells":
        """A cell for each row, in the rows' order: good only to `collapse` or to `concatenate`."""
        design, weight, response = observations.design, observations.weight, observations.response
        mass = weight if observations.precision is None else weight * observations.precision
        sums = Sums(
            rows=observations.count.astype(float),
            size=mass * observations.trials,
            total=mass * response,
            scatter=np.zeros(len(weight)),
            constant=weight * family.log_constant(response, observations.trials),
        )
        crossed = list(map(Paths.of, design.keys, design.depth))
        paths, patterns = crossed.pop(main), Patterns(design.fixed, design.random, design.offset)
        gaussian = family.name == "gaussian"
        rows = Cells(paths, design.pattern, patterns, sums, gaussian, tuple(crossed), main)
        return replace(rows, by_count=family.splits_cells)

    @staticmethod
    def merge(parts: Sequence["Cells"]) -> "Cells":
        return parts[0] if len(parts) == 1 else Cells.concatenate(parts).collapse()

    @staticmethod
    def concatenate(parts: Sequence["Cells"]) -> "Cells":
        """The parts end to end, which is not yet the canonical order."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(part.patterns.offset) for part in parts)])
        return Cells(
            Paths.concatenate([part.paths for part in parts]),
            np.concatenate([part.pattern + at for part, at in zip(parts, starts, strict=False)]),
            Patterns(*map(np.concatenate, zip(*(part.patterns for part in parts), strict=True))),
            Sums(*map(np.concatenate, zip(*(part.sums for part in parts), strict=True))),
            parts[0].gaussian,
            tuple(map(Paths.concatenate, zip(*(part.crossed for part in parts), strict=True))),
            parts[0].main,
            parts[0].by_count,
        )

    def __len__(self) -> int:
        return len(self.pattern)

    @property
    def trees(self) -> list[Paths]:
        """The paths in every tree, in the model's order."""
        return [*self.crossed[: self.main], self.paths, *self.crossed[self.main :]]

    @property
    def counts(self) -> np.ndarray:
        """Each cell's response, where they are kept `by_count`."""
        return np.rint(self.sums.total / self.sums.size)

    @property
    def nbytes(self) -> int:
        arrays = self.pattern, *self.patterns, *self.sums
        return sum(paths.nbytes for paths in self.trees) + sum(array.nbytes for array in arrays)

    def take(self, index: np.ndarray | slice) -> "Cells":
        """Some of the cells, with only the patterns that they use."""
        pattern = self.pattern[index]
        sums = Sums(*(part[index] for part in self.sums))
        low = int(pattern.min()) if len(pattern) else 0
        pattern = pattern - low
        used = np.bincount(pattern) > 0
        if used.all():
            return self._at(index, pattern, self.patterns.take(slice(low, low + len(used))), sums)
        pattern = (np.cumsum(used, dtype=np.int32) - 1)[pattern]
        return self._at(index, pattern, self.patterns.take(low + np.flatnonzero(used)), sums)

    def compact(self) -> "Cells":
        """Ready to be sent: with only their own labels."""
        crossed = tuple(paths.compact() for paths in self.crossed)
        return replace(self, paths=self.paths.compact(), crossed=crossed)

    def split(self, bucket: np.ndarray) -> Iterator[tuple[int, "Cells"]]:
        for number, index in places_by_bucket(bucket):
            yield number, self.take(index).compact()

    def _at(
        self, index: np.ndarray | slice, pattern: np.ndarray, patterns: Patterns, sums: Sums
    ) -> "Cells":
        """Cells with the paths of those at `index`."""
        paths, *crossed = (paths.take(index) for paths in (self.paths, *self.crossed))
        return replace(
            self, paths=paths, pattern=pattern, patterns=patterns, sums=sums, crossed=tuple(crossed)
        )

    def collapse(self) -> "Cells":
        """Add up the cells that are alike, and put them in the canonical order."""
        if not len(self):
            return self
        fixed, random, offset = self.patterns
        first_pattern, renumbered = distinct_values(fixed, random, offset[:, None])
        pattern = renumbered[self.pattern]
        trees = self.paths, *self.crossed
        codes = [row + 1 for paths in trees for row in paths.codes]
        sizes = [len(labels) + 1 for paths in trees for labels in paths.labels]
        codes, sizes = [*codes, pattern], [*sizes, len(first_pattern)]
        if self.by_count:
            counts, place = np.unique(self.counts, return_inverse=True)
            codes, sizes = [*codes, place], [*sizes, len(counts)]
        first, cell = distinct_rows(codes, sizes)
        del codes
        pattern = pattern[first]
        if len(first_pattern) > OWN_PATTERNS * len(first) and not self.by_count:
            first_pattern, pattern = first_pattern[pattern], np.arange(len(first), dtype=np.int32)
        if len(first_pattern) < MANY_PATTERNS:
            patterns = self.patterns.take(first_pattern)
            return self._at(first, pattern, patterns, self._summed(cell, len(first)))
        with ThreadPoolExecutor(1) as pool:
            taking = pool.submit(self.patterns.take, first_pattern)
            cells = self._at(first, pattern, self.patterns, self._summed(cell, len(first)))
            return replace(cells, patterns=taking.result())

    def _summed(self, cell: np.ndarray, count: int) -> Sums:
        sums = Sums(*(np.bincount(cell, part, count) for part in self.sums))
        if not self.gaussian:
            return sums
        gap = self.sums.total / self.sums.size - (sums.total / sums.size)[cell]
        between = np.bincount(cell, self.sums.size * gap**2, count)
        return sums._replace(scatter=sums.scatter + between)


def distinct_values(*tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind in some float matrices side by side, and each row's kind.

    The hash only orders the rows. Rows are of one kind when their values are equal.
    """
    hashes = hash_rows(*tables)
    order = key_order(hashes)
    new = run_starts(hashes[order])
    tied = np.flatnonzero(~new)
    for table in tables:
        new[tied] |= (table[order[tied]] != table[order[tied - 1]]).any(axis=1)
    kind = np.empty(len(order), np.int32)
    kind[order] = np.cumsum(new, dtype=np.int32) - 1
    return order[new], kind


def places_by_bucket(bucket: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each bucket that occurs, with its places in ascending order."""
    order = np.argsort(bucket, kind="stable")
    starts = np.flatnonzero(np.diff(bucket[order], prepend=-1))
    yield from zip(bucket[order[starts]].tolist(), np.split(order, starts[1:]), strict=False)
