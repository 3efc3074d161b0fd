"""The levels that a formula's random terms describe, once their groupings are in order."""

from collections.abc import Sequence
from dataclasses import dataclass

from mlh_spark.errors import InputError
from mlh_spark.formula.design import INTERCEPT, Categories, DesignColumn, design_columns
from mlh_spark.formula.limits import MAX_RANDOM_COLUMNS
from mlh_spark.formula.parse import Formula, Grouping


@dataclass(frozen=True)
class LevelSpec:
    """One level of the hierarchy."""

    name: str  # its own columns: `mom`, `page2:ad2`
    width: int  # how many of the key columns name one of its nodes
    blocks: list[list[int]]  # its random columns; those in one list are correlated


@dataclass(frozen=True)
class Hierarchy:
    """Levels and key columns from the top down, and the random columns of all levels."""

    key_columns: list[str]
    levels: list[LevelSpec]
    columns: list[DesignColumn]


def build_hierarchy(
    formula: Formula, groupings: Sequence[Grouping], categories: Categories
) -> Hierarchy:
    """Lay out the random terms for groupings that are given from the top down."""
    blocks = [_blocks(formula, grouping, categories) for grouping in groupings]
    found = dict.fromkeys(column for level in blocks for block in level for column in block)
    columns = sorted(found, key=lambda column: column != INTERCEPT)
    if len(columns) > MAX_RANDOM_COLUMNS:
        raise InputError(
            f"the random terms have {len(columns):,} columns, up to {columns[-1].name!r}, and the "
            f"limit is {MAX_RANDOM_COLUMNS}; make a factor with many categories a level: (1 | a/b)"
        )
    keys: list[str] = []
    levels: list[LevelSpec] = []
    for grouping, level in zip(groupings, blocks, strict=True):
        own = [name for name in grouping if name not in keys]
        if not own:
            raise InputError(
                f"{':'.join(grouping)!r} makes the same groups as {levels[-1].name!r}; "
                "leave one of them out of the formula"
            )
        keys += own
        places = [[columns.index(column) for column in block] for block in level]
        levels.append(LevelSpec(":".join(own), len(keys), places))
    return Hierarchy(keys, levels, columns)


def _blocks(
    formula: Formula, grouping: Grouping, categories: Categories
) -> list[list[DesignColumn]]:
    blocks: list[list[DesignColumn]] = []
    seen: set[DesignColumn] = set()
    for term in formula.random:
        if term.grouping != grouping:
            continue
        columns = design_columns(term.effects, categories)
        if repeated := [column.name for column in columns if column in seen]:
            group = ":".join(grouping)
            raise InputError(
                f"the formula gives {group!r} the random effect {repeated[0]!r} twice; join the "
                f"terms, or take the intercept out of one, as in (0 + x | {group})"
            )
        seen.update(columns)
        blocks += [columns] if term.correlated else [[column] for column in columns]
    return blocks
