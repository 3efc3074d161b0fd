"""`--coarse random` across the cluster: one shuffle a level brings rows and children together."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from mlh_spark.cells.cells import Cells, places_by_bucket
from mlh_spark.cells.coarse import Assignment, unmarked
from mlh_spark.cells.collapse import Collapser
from mlh_spark.cells.paths import Paths
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.engines.spark.shuffle import Inbox, Message, Shuffle, contents, union


def assigned(tally: SparkFrame, collapser: Collapser, buckets: int) -> SparkFrame:
    """Messages of the assigned cells, for `unpack` to read."""
    assignment, shuffle = collapser.assignment, Shuffle(buckets)
    assert assignment is not None

    def sent(depth: int, table: pa.Table) -> Iterator[Message]:
        cells = collapser(table)
        own = cells.take(np.flatnonzero(cells.paths.depth == depth))
        yield from _routed(assignment, buckets, depth, own)
        if depth < assignment.levels:
            children = assignment.nodes(cells.paths, depth + 1)
            for bucket, places in places_by_bucket(_bucket(assignment, buckets, depth, children)):
                yield Message(bucket, "children", children.take(places).compact())

    arriving = shuffle.scatter(tally, partial(sent, 0))
    for depth in range(assignment.levels):
        moved = shuffle.apply(
            partial(_step, assignment, buckets, depth), shuffle.repartition(arriving)
        )
        arriving = union([moved, shuffle.scatter(tally, partial(sent, depth + 1))])
    return SparkFrame(arriving.select("content"))


def unpack(table: pa.Table) -> Cells:
    return unmarked(list(contents(table)))


def _step(
    assignment: Assignment, buckets: int, depth: int, bucket: int, inbox: Inbox
) -> Iterator[Message]:
    if not inbox["cells"]:
        return
    cells = Cells.merge([part for _, part in inbox["cells"]])
    if inbox["children"]:
        named = Paths.concatenate([part for _, part in inbox["children"]])
        children = assignment.nodes(named.take(np.lexsort(named.codes[::-1])), depth + 1)
        cells = assignment.step(cells, children, depth)
    yield from _routed(assignment, buckets, depth + 1, cells)


def _routed(assignment: Assignment, buckets: int, depth: int, cells: Cells) -> Iterator[Message]:
    for bucket, part in cells.split(_bucket(assignment, buckets, depth, cells.paths)):
        yield Message(bucket, "cells", part)


def _bucket(assignment: Assignment, buckets: int, depth: int, paths: Paths) -> np.ndarray:
    return (paths.hashes(assignment.widths[depth]) % np.uint64(buckets)).astype(np.intp)
