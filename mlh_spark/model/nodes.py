"""The node table: one row for each node below the root, with its posterior.

Vectors and matrices are flat lists in the solver's coordinates (see `Coordinates`), which keeps
their digits whatever the units of the covariates. `model.effects` gives them in the user's units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.cells.paths import Paths
from mlh_spark.cells.shards import Nodes
from mlh_spark.core.filter import Smoothed
from mlh_spark.core.hashing import hash_rows, mix
from mlh_spark.core.stacks import product, sandwich
from mlh_spark.core.sweep import Point

AMOUNTS = ("rows", "size", "total")  # of the node's whole subtree; see `Sums`
POSTERIOR = (
    "mean",  # (q,) of φ, given β
    "covariance",  # (q, q)
    "sensitivity",  # (q, p) how far the mean falls for a unit rise in each coefficient
)
STEP = ("step_mean", "step_covariance")  # likewise, of φ minus the parent's φ


class NodeChecksum(NamedTuple):
    """Shows that a node table is whole. It does not depend on the order of the rows."""

    rows: int
    checksum: int

    def merge(self, other: "NodeChecksum") -> "NodeChecksum":
        return NodeChecksum(self.rows + other.rows, (self.checksum + other.checksum) % 2**64)


def key_names(count: int) -> list[str]:
    return [f"key_{place}" for place in range(count)]


def node_schema(keys: int) -> pa.Schema:
    return pa.schema(
        [("depth", pa.int32())]
        + [(name, pa.string()) for name in key_names(keys)]
        + [(name, pa.float64()) for name in AMOUNTS]
        + [(name, pa.list_(pa.float64())) for name in POSTERIOR + STEP]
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
            mean[:, 1:],
            product(gamma, level.residual[:, :1]),
            variance * (gamma - sandwich(gamma, level.leverage)),
        )
        columns = [
            to_arrow(paths.depth.astype(np.int32)),
            *(column.dictionary_decode() for column in paths.columns()),
            *map(to_arrow, amounts),
            *map(_to_lists, stacks),
        ]
        table = pa.Table.from_arrays(columns, schema=node_schema(len(paths.labels)))
        tables.append(table if depth else table.slice(0, 0))
    return pa.concat_tables(tables)


def node_paths(table: pa.Table) -> Paths:
    keys = [table[name].combine_chunks() for name in table.column_names if name.startswith("key_")]
    return Paths.of(keys, to_numpy(table["depth"].combine_chunks()))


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
    paths = node_paths(table)
    hashes = paths.hashes(len(paths.labels)) + paths.depth.astype(np.uint64)
    for name in AMOUNTS + POSTERIOR + STEP:
        column = table[name].combine_chunks()
        values = to_numpy(column if name in AMOUNTS else column.flatten())
        if len(values) % len(paths):
            return NodeChecksum(len(paths), 0)
        hashes = mix(hashes ^ hash_rows(values.reshape(len(paths), -1)))
    return NodeChecksum(len(paths), int(hashes.sum()))


def _to_lists(stack: np.ndarray) -> pa.Array:
    count, width = stack.shape[-1], int(np.prod(stack.shape[:-1]))
    offsets = np.arange(count + 1, dtype=np.int32) * np.int32(width)
    return pa.ListArray.from_arrays(to_arrow(offsets), to_arrow(np.moveaxis(stack, -1, 0).ravel()))
