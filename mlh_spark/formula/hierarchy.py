"""The trees and levels that a formula's random terms describe, once their groupings are sorted."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mlh_spark.errors import InputError
from mlh_spark.formula.design import INTERCEPT, Categories, DesignColumn, design_columns
from mlh_spark.formula.limits import MAX_RANDOM_COLUMNS
from mlh_spark.formula.parse import Formula, Grouping

Trees = tuple[tuple[Grouping, ...], ...]
"""A formula's groupings, split into trees. In a tree each is nested in the one before."""


@dataclass(frozen=True)
class LevelSpec:
    """One level of a tree."""

    name: str  # its own columns: `mom`, `page2:ad2`
    width: int  # how many of its tree's key columns name one of its nodes
    blocks: list[list[int]]  # its random columns; those in one list are correlated
    tree: int = 0


@dataclass(frozen=True)
class TreeSpec:
    """One hierarchy: its key columns and levels, from the top down."""

    key_columns: list[str]
    key_places: list[int]  # of those, among the key columns of all trees
    levels: list[LevelSpec]
    first_level: int  # how many levels the trees before it have

    @property
    def widths(self) -> tuple[int, ...]:
        """How many key columns name a node of each depth, the root's 0 first."""
        return (0, *(level.width for level in self.levels))

    @property
    def span(self) -> slice:
        """Its levels' places among those of all trees."""
        return slice(self.first_level, self.first_level + len(self.levels))


@dataclass(frozen=True)
class Hierarchy:
    """The trees, which are crossed with each other, and the random columns of all their levels."""

    trees: list[TreeSpec]
    key_columns: list[str]  # each once, though a column may serve in several trees
    columns: list[DesignColumn]

    @cached_property
    def levels(self) -> list[LevelSpec]:
        """Tree by tree. A level's *number* is its place here, counted from 1."""
        return [level for tree in self.trees for level in tree.levels]


class _Level(NamedTuple):
    tree: int
    own: list[str]  # the key columns that it adds
    groupings: list[Grouping]  # the formula's names for its groups


def build_hierarchy(formula: Formula, trees: Trees, categories: Categories) -> Hierarchy:
    """Lay out the random terms for groupings that are split into trees."""
    levels = [level for number, tree in enumerate(trees) for level in _levels(number, tree)]
    blocks = [_blocks(formula, level.groupings, categories) for level in levels]
    found = dict.fromkeys(column for level in blocks for block in level for column in block)
    columns = sorted(found, key=lambda column: column != INTERCEPT)
    if len(columns) > MAX_RANDOM_COLUMNS:
        raise InputError(
            f"the random terms have {len(columns):,} columns, up to {columns[-1].name!r}, and the "
            f"limit is {MAX_RANDOM_COLUMNS}; make a factor with many categories a level: (1 | a/b)"
        )
    all_keys = list(dict.fromkeys(name for level in levels for name in level.own))
    uses = Counter(":".join(level.own) for level in levels)
    built: list[TreeSpec] = []
    for number, (level, own_blocks) in enumerate(zip(levels, blocks, strict=True)):
        if level.tree == len(built):
            built.append(TreeSpec([], [], [], number))
        tree = built[-1]
        tree.key_columns.extend(level.own)
        tree.key_places.extend(map(all_keys.index, level.own))
        name = ":".join(level.own if uses[":".join(level.own)] == 1 else level.groupings[0])
        places = [[columns.index(column) for column in block] for block in own_blocks]
        tree.levels.append(LevelSpec(name, len(tree.key_columns), places, level.tree))
    return Hierarchy(built, all_keys, columns)


def _levels(tree: int, groupings: Sequence[Grouping]) -> list[_Level]:
    """A grouping that adds no column makes the same groups as the one above, and joins it."""
    levels: list[_Level] = []
    for grouping in groupings:
        if own := [name for name in grouping if not any(name in above.own for above in levels)]:
            levels.append(_Level(tree, own, []))
        levels[-1].groupings.append(grouping)
    return levels


def _blocks(
    formula: Formula, groupings: Sequence[Grouping], categories: Categories
) -> list[list[DesignColumn]]:
    blocks: list[list[DesignColumn]] = []
    seen: dict[DesignColumn, Grouping] = {}
    for term in formula.random:
        if term.grouping not in groupings:
            continue
        columns = design_columns(term.effects, categories)
        if repeated := [column for column in columns if column in seen]:
            group, other = ":".join(term.grouping), ":".join(seen[repeated[0]])
            if group != other:
                raise InputError(
                    f"{group!r} makes the same groups as {other!r}; "
                    "leave one of them out of the formula"
                )
            raise InputError(
                f"the formula gives {group!r} the random effect {repeated[0].name!r} twice; join "
                f"the terms, or take the intercept out of one, as in (0 + x | {group})"
            )
        seen |= dict.fromkeys(columns, term.grouping)
        blocks += [columns] if term.correlated else [[column] for column in columns]
    return blocks
