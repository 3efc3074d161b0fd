"""Split a formula's groupings into trees, asking the data where the formula does not say."""

from collections.abc import Sequence
from functools import cmp_to_key
from itertools import combinations, pairwise, permutations

from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.key_relations import KeyRelations
from mlh_spark.errors import InputError
from mlh_spark.formula.design import DesignColumn, design_columns
from mlh_spark.formula.hierarchy import Trees
from mlh_spark.formula.parse import Grouping


def split_into_trees(tally: Frame, encoding: Encoding) -> Trees:
    """One tree if each grouping is nested in another, and otherwise several crossed ones.

    The trees are in the order in which the formula first names them.
    """
    groupings = encoding.spec.parsed.groupings
    by_size = sorted(groupings, key=len)
    if all(set(upper) < set(lower) for upper, lower in pairwise(by_size)):
        return (tuple(by_size),)
    relations = KeyRelations(tally, encoding)

    def compare(first: Grouping, second: Grouping) -> int:
        return 0 if relations.within(first, second) else -1  # sorting only asks for first < second

    try:
        if not relations.plainly_crossed:
            ordered = sorted(by_size, key=cmp_to_key(compare))
            if all(relations.within(lower, upper) for upper, lower in pairwise(ordered)):
                return (tuple(ordered),)
        trees = _joined(_as_written(groupings), relations)
        trees.sort(key=lambda tree: min(map(groupings.index, tree)))
        _refuse_equal(trees, relations, encoding)
    finally:
        relations.release()
    return tuple(map(tuple, trees))


def _as_written(groupings: Sequence[Grouping]) -> list[list[Grouping]]:
    """The runs of groupings in which each adds columns to the one before, as `a/b/c` gives."""
    trees: list[list[Grouping]] = []
    for grouping in groupings:
        if not (trees and set(trees[-1][-1]) < set(grouping)):
            trees.append([])
        trees[-1].append(grouping)
    return trees


def _joined(trees: list[list[Grouping]], relations: KeyRelations) -> list[list[Grouping]]:
    """Hang a tree below another wherever that is the same model. Fewer trees are solved faster."""

    def fits_below(lower: list[Grouping], upper: list[Grouping]) -> bool:
        above = tuple(dict.fromkeys(name for grouping in upper for name in grouping))
        return relations.within(lower[0], above) and relations.known_with(lower[0], above)

    def distance(pair: tuple[list[Grouping], list[Grouping]]) -> int:
        """A tree goes below the finest one that it can, so that others can still go above that."""
        others = (tree for tree in trees if tree not in pair)
        return sum(fits_below(pair[1], tree) and fits_below(tree, pair[0]) for tree in others)

    while pairs := [pair for pair in permutations(trees, 2) if fits_below(pair[1], pair[0])]:
        upper, lower = min(pairs, key=distance)
        trees = [upper + lower if tree is upper else tree for tree in trees if tree is not lower]
    return trees


def _refuse_equal(trees: list[list[Grouping]], relations: KeyRelations, encoding: Encoding) -> None:
    def effects(grouping: Grouping) -> set[DesignColumn]:
        terms = (term for term in encoding.spec.parsed.random if term.grouping == grouping)
        return {c for term in terms for c in design_columns(term.effects, encoding.categories)}

    for first, second in combinations(trees, 2):
        for a, b in ((a, b) for a in first for b in second if effects(a) & effects(b)):
            if relations.same_groups(a, b):
                raise InputError(
                    f"{':'.join(a)!r} and {':'.join(b)!r} make the same groups, so their variances "
                    "cannot be told apart; leave one of them out of the formula"
                )
