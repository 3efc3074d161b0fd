"""The split of a formula's groupings into trees, which a registry keeps from day to day.

Whether one grouping is nested in another can depend on a single row. Were it found anew each day,
the levels, the nodes' names and the meaning of `depth` could change from one version to the next.
"""

from itertools import pairwise

from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.key_relations import KeyRelations
from mlh_spark.encoding.nesting import split_into_trees
from mlh_spark.formula.hierarchy import Trees


def choose_split(
    rows: Frame, encoding: Encoding, current: Encoding | None
) -> tuple[Trees, list[str]]:
    """The current model's split if it has the same groupings, and a warning where rows defy it."""
    if current is None or current.spec.parsed.groupings != encoding.spec.parsed.groupings:
        return split_into_trees(rows, encoding), []
    pairs = (pair for tree in current.trees for pair in pairwise(tree))
    by_rows = [(upper, lower) for upper, lower in pairs if not set(upper) < set(lower)]
    if not by_rows:
        return current.trees, []
    relations = KeyRelations(rows, encoding)
    try:
        broken = [map(":".join, pair) for pair in by_rows if not relations.within(*pair[::-1])]
    finally:
        relations.release()
    return current.trees, [
        f"{lower!r} stays nested in {upper!r}, as in the current model, but some of its groups now "
        "have several parents, and get a node under each; to cross the two, reorder the formula's "
        "random terms, which splits them into trees anew"
        for upper, lower in broken
    ]
