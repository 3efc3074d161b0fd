"""The node table: one row for each node below the root, with its posterior.

Vectors and matrices are flat lists in the solver's coordinates (see `Coordinates`), which keeps
their digits whatever the units of the covariates. `model.effects` gives them in the user's units.

`depth` is the number of the node's level among those of all trees, and the `key_` columns are the
model's key columns, null outside the node's own path.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy
from mlh_spark.cells.paths import ABSENT, Paths
from mlh_spark.cells.shards import Nodes
from mlh_spark.core.crossed.nodes import NodePosteriors, NodeTrees
from mlh_spark.core.filter import Smoothed
from mlh_spark.core.stacks import product, sandwich
from mlh_spark.core.sweep import Point
from mlh_spark.formula.hierarchy import TreeSpec
from mlh_spark.model.sensitivities import to_short_lists
from mlh_spark.model.stored_hashes import label_hashes, splitmix64

AMOUNTS = ("rows", "size", "total")  # of the node's whole subtree; see `Sums`
POSTERIOR = (
    "mean",  # (q,) of φ, given β
    "covariance",  # (q, q)
    "sensitivity",  # (q, p) how far the mean falls as each coefficient rises by 1; may be short
)
STEP = ("step_mean", "step_covariance")  # likewise, of φ minus the parent's φ
# With several trees, the errors of a row's nodes are correlated. Its variance is the sum of their
# own parts, plus the squared length of the sum of their draws.
JOINT = (
    "own_covariance",  # (q, q) the part of the covariance that no other tree shares
    "draws",  # (q, D) a square root of the rest: joint posterior draws, over √D
)


class NodeChecksum(NamedTuple):
    """Shows that a node table is whole. It does not depend on the order of the rows."""

    rows: int
    checksum: int

    def merge(self, other: "NodeChecksum") -> "NodeChecksum":
        return NodeChecksum(self.rows + other.rows, (self.checksum + other.checksum) % 2**64)


def key_names(count: int) -> list[str]:
    return [f"key_{place}" for place in range(count)]


def node_schema(keys: int, crossed: bool = False) -> pa.Schema:
    return pa.schema(
        [("depth", pa.int32())]
        + [(name, pa.string()) for name in key_names(keys)]
        + [(name, pa.float64()) for name in AMOUNTS]
        + [(name, pa.list_(pa.float64())) for name in POSTERIOR + STEP]
        + crossed * list(zip(JOINT, map(pa.list_, (pa.float64(), pa.float32())), strict=True))
    )


def node_table(
    nodes: Sequence[Nodes],
    depths: Sequence[int],
    smoothed: Sequence[Smoothed],
    point: Point,
    variance: float,
) -> pa.Table:
    """Some levels' nodes. `variance` is the Gaussian V, in whose units the filter works, or 1."""
    tables = []
    for (paths, amounts), depth, level in zip(nodes, depths, smoothed, strict=True):
        gamma, (mean, covariance) = point.gammas[depth][..., None], level.posterior
        stacks = (
            mean[:, 0],
            variance * covariance,
            product(gamma, level.residual[:, :1]),
            variance * (gamma - sandwich(gamma, level.leverage)),
        )
        lists = [to_lists(stack) for stack in stacks]
        if point.cut and len(mean) == 1:
            lengths = point.cut.lengths(mean[0, 1:], variance * covariance[0, 0])
            lists.insert(2, to_short_lists(mean[0, 1:], lengths))
        else:
            lists.insert(2, to_lists(mean[:, 1:]))
        columns = [
            to_arrow(paths.depth.astype(np.int32)),
            *(column.dictionary_decode() for column in paths.columns()),
            *map(to_arrow, amounts),
            *lists,
        ]
        table = pa.Table.from_arrays(columns, schema=node_schema(len(paths.labels)))
        tables.append(table if depth else table.slice(0, 0))
    return pa.concat_tables(tables)


def crossed_node_table(
    nodes: NodeTrees,
    trees: Sequence[tuple[TreeSpec, Paths]],
    keys: int,
    amounts: np.ndarray,
    posteriors: NodePosteriors,
    point: Point,
    variance: float,
) -> pa.Table:
    """Likewise for some of several trees, in a model with this many key columns."""
    tables = []
    for levels, (tree, paths) in zip(nodes.trees, trees, strict=True):
        for number, span in levels:
            first = levels[0].span.start
            own = paths.take(slice(span.start - first, span.stop - first))
            labels, codes = [strings([])] * keys, np.full((keys, len(own)), ABSENT, np.int32)
            for place, known in zip(tree.key_places, own.labels, strict=True):
                labels[place] = known
            codes[tree.key_places] = own.codes
            named = Nodes(Paths(labels, codes, np.full(len(own), number)), amounts[span, 0].T)
            table = node_table([named], [number], [posteriors.smoothed(span)], point, variance)
            draws = (np.sqrt(variance) * posteriors.draws[span]).astype(np.float32)
            joint = variance * posteriors.own_covariance[..., span], np.moveaxis(draws, 0, -1)
            columns = [*table.columns, *map(to_lists, joint)]
            tables.append(pa.Table.from_arrays(columns, schema=node_schema(keys, crossed=True)))
    return pa.concat_tables(tables)


def node_paths(table: pa.Table) -> Paths:
    keys = [table[name].combine_chunks() for name in table.column_names if name.startswith("key_")]
    return Paths.of(keys, to_numpy(table["depth"].combine_chunks()))


def tree_nodes(table: pa.Table, tree: TreeSpec) -> tuple[pa.Table, Paths]:
    """The rows of one tree's nodes, and their paths in that tree."""
    depth = to_numpy(table["depth"].combine_chunks()) - tree.first_level
    own = (depth > 0) & (depth <= len(tree.levels))
    if not own.all():
        table, depth = table.filter(to_arrow(own)), depth[own]
    keys = [table[f"key_{place}"].combine_chunks() for place in tree.key_places]
    return table, Paths.of(keys, depth)


def read_stack(column: pa.ChunkedArray, *shape: int) -> np.ndarray:
    """A list column as a (*shape, n) stack; zeros where it is null."""
    lists = column.combine_chunks()
    present = to_numpy(lists.is_valid())
    stack = np.zeros((*shape, len(lists)))
    stack[..., present] = np.moveaxis(
        to_numpy(lists.flatten()).reshape(present.sum(), *shape), 0, -1
    )
    return stack


def node_checksum(table: pa.Table) -> NodeChecksum:
    """Part of the saved format: it must stay what it is for the columns that a version has."""
    rows = len(table)
    hashes = np.zeros(rows, np.uint64)
    for name in (name for name in table.column_names if name.startswith("key_")):
        keys = table[name].combine_chunks()
        keys = keys if pa.types.is_dictionary(keys.type) else keys.dictionary_encode()
        labels = label_hashes(keys.dictionary.cast(pa.string()))
        hashes = splitmix64(hashes ^ labels[to_numpy(keys.indices, -1)])
    hashes += to_numpy(table["depth"].combine_chunks()).astype(np.uint64)
    for name in (name for name in AMOUNTS + POSTERIOR + STEP + JOINT if name in table.column_names):
        column = table[name].combine_chunks()
        values = to_numpy(column if name in AMOUNTS else column.flatten())
        lengths = np.ones(rows, int) if name in AMOUNTS else to_numpy(column.value_lengths(), 0)
        hashes = splitmix64(hashes ^ _list_hashes(values, lengths))
    return NodeChecksum(rows, int(hashes.sum()))


def _list_hashes(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """A hash of each run of values. The runs have one length, or two if some are short."""
    if len(lengths) and (lengths == lengths[0]).all():
        return _value_hashes(values.reshape(len(lengths), lengths[0]))
    hashes, starts = np.zeros(len(lengths), np.uint64), np.cumsum(lengths) - lengths
    for length in np.unique(lengths):
        rows = np.flatnonzero(lengths == length)
        hashes[rows] = _value_hashes(values[starts[rows] + np.arange(length)[:, None]].T)
    return hashes


def _value_hashes(values: np.ndarray) -> np.ndarray:
    """A hash of each row of numbers. Adding 0 turns −0 into 0."""
    if values.dtype == np.float32:  # many to a row, so they are weighted and added in one step
        weights = splitmix64(np.arange(values.shape[1], dtype=np.uint64)) | np.uint64(1)
        return np.einsum("nd,d->n", (values + np.float32(0)).view(np.uint32), weights)
    hashes = np.zeros(len(values), np.uint64)
    for column in values.T:
        hashes = splitmix64(hashes ^ (column + 0.0).view(np.uint64))
    return hashes


def to_lists(stack: np.ndarray) -> pa.Array:
    """A (*shape, n) stack as a list column."""
    count, width = stack.shape[-1], int(np.prod(stack.shape[:-1]))
    offsets = np.arange(count + 1, dtype=np.int32) * np.int32(width)
    return pa.ListArray.from_arrays(to_arrow(offsets), to_arrow(np.moveaxis(stack, -1, 0).ravel()))
