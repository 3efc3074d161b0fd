"""Which groupings are nested in which, among the usable rows.

A few rows usually show that two groupings are not nested. Only where they show nothing are the
groups counted over all rows.
"""

import operator
from functools import cached_property, partial
from itertools import combinations, permutations

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.arrays.distinct import distinct_rows
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.formula.parse import Grouping
from mlh_spark.io.options import Conventions

SAMPLE_ROWS = 2048  # from the start of each table, and as many from all over it

Pair = tuple[Grouping, Grouping]


class KeyRelations:
    def __init__(self, tally: Frame, encoding: Encoding) -> None:
        self._tally, self._encoding = tally, encoding
        self._names = encoding.spec.parsed.grouping_columns
        self._counts: dict[tuple[frozenset[str], frozenset[str]], int] = {}
        sampled = tally.fold(partial(_not_nested, encoding, tally.conventions), operator.or_)
        self._not_nested: set[Pair] = sampled or set()

    @property
    def plainly_crossed(self) -> bool:
        """Whether the sample has two groupings of which neither is nested in the other."""
        pairs = combinations(self._encoding.spec.parsed.groupings, 2)
        return any({pair, pair[::-1]} <= self._not_nested for pair in pairs)

    def within(self, lower: Grouping, upper: Grouping) -> bool:
        """Whether each group of `lower` lies in one group of `upper`, where both are known."""
        own, both = frozenset(lower), frozenset(lower + upper)
        if own == both:
            return True
        if any(a == lower and set(b) <= set(upper) for a, b in self._not_nested):
            return False
        return self._groups(own, both) == self._groups(both, both)

    def known_with(self, first: Grouping, second: Grouping) -> bool:
        """Whether every row that has the columns of `first` has those of `second`."""
        own, both, every = frozenset(first), frozenset(first + second), frozenset(self._names)
        return own == both or self._groups(every, own) == self._groups(every, both)

    def same_groups(self, first: Grouping, second: Grouping) -> bool:
        if {(first, second), (second, first)} & self._not_nested:
            return False
        pairs = (first, second), (second, first)
        return all(self.within(*pair) and self.known_with(*pair) for pair in pairs)

    def release(self) -> None:
        if "_paths" in vars(self):
            self._paths.release()

    @cached_property
    def _paths(self) -> Frame:
        """The distinct rows of all key columns."""
        schema = pa.schema([(f"key{place}", pa.string()) for place in range(len(self._names))])
        keys = partial(_usable_keys, self._encoding, self._tally.conventions, schema)
        return self._tally.map(keys, schema).tally(schema.names)

    def _groups(self, grouping: frozenset[str], known: frozenset[str]) -> int:
        """How many groups there are among the rows that have all the `known` columns."""
        if (grouping, known) not in self._counts:
            columns = {name: f"key{self._names.index(name)}" for name in sorted(known)}
            chosen = self._paths.select(list(columns.values()))
            complete = chosen.map(pa.Table.drop_null, chosen.schema)
            if len(grouping) == len(self._names):
                count = complete.count()  # the paths are distinct already
            else:
                count = _distinct(complete, [columns[name] for name in sorted(grouping)])
            self._counts[grouping, known] = count
        return self._counts[grouping, known]


def _not_nested(encoding: Encoding, conventions: Conventions, table: pa.Table) -> set[Pair]:
    """The (lower, upper) for which some rows of the table show a group of lower in two of upper."""
    size = min(len(table), SAMPLE_ROWS)
    rows = np.append(np.arange(size), np.linspace(0, len(table) - 1, size, dtype=np.int64))
    validator, keys, _, _ = encoding.read(table.take(to_arrow(rows)), conventions)

    groups = {}
    for grouping in encoding.spec.parsed.groupings:
        codes = [keys[name].codes + 1 for name in grouping]
        group = distinct_rows(codes, [column.max(initial=0) + 1 for column in codes])[1]
        groups[grouping] = np.where(validator.usable & np.all(codes, axis=0), group, -1)
    found = set()
    for lower, upper in permutations(groups, 2):
        known = (groups[lower] >= 0) & (groups[upper] >= 0)
        own, above = groups[lower][known], groups[upper][known]
        parent = np.empty(len(rows), np.int64)
        parent[own] = above
        if (parent[own] != above).any():
            found.add((lower, upper))
    return found


def _usable_keys(
    encoding: Encoding, conventions: Conventions, schema: pa.Schema, table: pa.Table
) -> pa.Table:
    reading = encoding.read(table, conventions)
    usable = to_arrow(reading.validator.usable)
    keys = [labels.array().filter(usable).cast(pa.string()) for labels in reading.keys.values()]
    return pa.Table.from_arrays(keys, schema=schema)


def _distinct(frame: Frame, names: list[str]) -> int:
    tally = frame.tally(names)
    try:
        return tally.count()
    finally:
        tally.release()
