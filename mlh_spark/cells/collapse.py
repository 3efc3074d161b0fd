"""From a tally of raw rows to cells, on either engine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.cells.cells import Cells
from mlh_spark.cells.coarse import Assignment
from mlh_spark.cells.coded_basis import CodedBasis, dense_first
from mlh_spark.cells.shards import Coordinates
from mlh_spark.core.families import FAMILIES
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.prepare import Prepared
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions

Collapse = Callable[[pa.Table], Cells]


@dataclass(frozen=True)
class Collapser:
    encoding: Encoding
    conventions: Conventions
    assignment: Assignment | None = None  # of coarse rows; a table's cells are then marked for it
    main_tree: int = 0

    @staticmethod
    def of(prepared: Prepared, conventions: Conventions, seed: int) -> "Collapser":
        encoding, assignment = prepared.encoding, None
        if encoding.spec.coarse == "random":
            if encoding.crossed:
                raise InputError(
                    "--coarse random is for one hierarchy, and the formula has several; "
                    "use --coarse keep or --coarse drop"
                )
            widths = DesignFactors.of(prepared).coordinates(encoding).widths
            assignment = Assignment(widths, encoding.family == "binomial", seed)
        return Collapser(encoding, conventions, assignment, prepared.main_tree)

    def __call__(self, table: pa.Table) -> Cells:
        return self._rows(table).collapse()

    def gather(self, tally: Frame) -> Cells:
        """All the cells, in this process. The caller has checked that they fit."""
        cells = gather(tally, self._part)
        return self.assignment(cells) if self.assignment else cells

    def _part(self, table: pa.Table) -> Cells:
        """A tally's rows are collapsed before the merge only where that can shrink them much."""
        rows = self._rows(table)
        distinct = self.encoding.spec.is_binary or 2 * len(rows.patterns.offset) > len(rows)
        return rows if distinct else rows.collapse()

    def _rows(self, table: pa.Table) -> Cells:
        family, rows = FAMILIES[self.encoding.family], self.encoding.max_patterns(packed=True)
        slices = (table.slice(start, rows) for start in range(0, len(table), rows))
        observed = (self.encoding.observe(part, self.conventions) for part in slices)
        if self.assignment:
            observed = (self.assignment.mark(observations) for observations in observed)
        return Cells.concatenate([Cells.of_rows(seen, family, self.main_tree) for seen in observed])


def gather(source: Frame, collapse: Collapse) -> Cells:
    parts: list[Cells] | None = source.fold(lambda table: [collapse(table)], lambda a, b: a + b)
    cells, parts = Cells.concatenate(parts or []), None  # which frees the parts
    return cells.collapse()


class DesignFactors(NamedTuple):
    """Invertible R with R'R the average outer product of the fixed, and of the random, columns."""

    fixed: np.ndarray
    random: np.ndarray

    @staticmethod
    def of(prepared: Prepared) -> "DesignFactors":
        random = prepared.random_qr.copy()
        # Terms of different levels may be collinear; any value serves in the unused direction.
        unused = np.flatnonzero(np.diag(random) == 0)
        random[unused, unused] = np.linalg.norm(random, axis=0)[unused]
        if prepared.encoding.random_names == ["Intercept"]:
            random = np.ones((1, 1))
        fixed, packing = prepared.fixed_qr, prepared.encoding.packing
        return DesignFactors(dense_first(fixed, packing) if packing.terms else fixed, random)

    def coordinates(self, encoding: Encoding) -> Coordinates:
        trees = tuple(tree.widths for tree in encoding.hierarchy.trees)
        coded = CodedBasis.of(self.fixed, encoding.packing) if encoding.packing.terms else None
        fixed = coded.to_user() if coded else np.linalg.inv(self.fixed)
        return Coordinates(trees, fixed, np.linalg.inv(self.random), coded)


def cells_bytes(prepared: Prepared, distinct_rows: int) -> int:
    """The most memory that the cells can take, from the size of the tally."""
    encoding = prepared.encoding
    columns = encoding.packing.width + len(encoding.random_names) + 1
    each = 44 + sum(1 + 4 * len(tree.key_columns) for tree in encoding.hierarchy.trees)
    return distinct_rows * each + min(prepared.patterns, distinct_rows) * 8 * columns
