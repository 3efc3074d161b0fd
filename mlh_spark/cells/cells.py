"""Cells: all the rows that share a path in every tree and a covariate pattern, added up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlh_spark.arrays.distinct import distinct_rows
from mlh_spark.cells.paths import Paths
from mlh_spark.core.families import Family
from mlh_spark.core.hashing import hash_rows
from mlh_spark.encoding.observations import Observations


class Patterns(NamedTuple):
    """Covariate patterns, in the user's units."""

    fixed: np.ndarray  # (u, p)
    random: np.ndarray  # (u, q)
    offset: np.ndarray  # (u,)

    def take(self, index: np.ndarray) -> "Patterns":
        return Patterns(*(part[index] for part in self))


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
        return replace(rows, by_count=family.splits_cells)._collapse()

    @staticmethod
    def merge(parts: Sequence["Cells"]) -> "Cells":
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
        )._collapse()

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
        used = np.bincount(pattern, minlength=len(self.patterns.offset)) > 0
        pattern = (np.cumsum(used, dtype=np.int32) - 1)[pattern]
        sums = Sums(*(part[index] for part in self.sums))
        return self._at(index, pattern, self.patterns.take(used), sums)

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

    def _collapse(self) -> "Cells":
        if not len(self):
            return self
        first_pattern, renumbered = distinct_values(np.column_stack(self.patterns))
        pattern = renumbered[self.pattern]
        trees = self.paths, *self.crossed
        codes = [row + 1 for paths in trees for row in paths.codes]
        sizes = [len(labels) + 1 for paths in trees for labels in paths.labels]
        codes, sizes = [*codes, pattern], [*sizes, len(first_pattern)]
        if self.by_count:
            counts, place = np.unique(self.counts, return_inverse=True)
            codes, sizes = [*codes, place], [*sizes, len(counts)]
        first, cell = distinct_rows(codes, sizes)
        sums = Sums(*(np.bincount(cell, part, len(first)) for part in self.sums))
        if self.gaussian:
            gap = self.sums.total / self.sums.size - (sums.total / sums.size)[cell]
            between = np.bincount(cell, self.sums.size * gap**2, len(first))
            sums = sums._replace(scatter=sums.scatter + between)
        return self._at(first, pattern[first], self.patterns.take(first_pattern), sums)


def distinct_values(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind in a float matrix, and each row's kind.

    The hash only orders the rows. Rows are of one kind when their values are equal.
    """
    order = np.argsort(hash_rows(table))
    ordered = table[order]
    new = np.ones(len(table), bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    kind = np.empty(len(table), np.int32)
    kind[order] = np.cumsum(new) - 1
    return order[new], kind


def places_by_bucket(bucket: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each bucket that occurs, with its places in ascending order."""
    order = np.argsort(bucket, kind="stable")
    starts = np.flatnonzero(np.diff(bucket[order], prepend=-1))
    yield from zip(bucket[order[starts]].tolist(), np.split(order, starts[1:]), strict=False)
