"""The node table's column `sensitivity`, in which a row may stop short: the rest of it is 0."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import to_arrow, to_numpy


class Sensitivities(NamedTuple):
    """Those of n nodes and then of the root, with no room taken for what short rows leave out."""

    shape: tuple[int, int]  # q, p
    leading: np.ndarray  # (k, n + 1) the part that every row has
    rest: np.ndarray  # (q · p − k, m + 1) of the whole rows, and then zeros
    place: np.ndarray  # (n + 1,) in `rest`

    @staticmethod
    def of(column: pa.ChunkedArray, q: int, p: int) -> "Sensitivities":
        """A null row is all 0."""
        lists = column.combine_chunks()
        values, lengths = to_numpy(lists.flatten()), to_numpy(pc.list_value_length(lists), 0)
        present, starts = to_numpy(lists.is_valid()), np.cumsum(lengths) - lengths
        short = int(lengths[present].min(initial=q * p))
        whole = np.flatnonzero(lengths > short)
        leading, rest = np.zeros((short, len(lists) + 1)), np.zeros((q * p - short, len(whole) + 1))
        rows = np.flatnonzero(present)
        leading[:, rows] = values[starts[rows] + np.arange(short)[:, None]]
        rest[:, :-1] = values[starts[whole] + np.arange(short, q * p)[:, None]]
        place = np.full(len(lists) + 1, -1, np.int32)
        place[whole] = np.arange(len(whole))
        return Sensitivities((q, p), leading, rest, place)

    def take(self, node: np.ndarray) -> np.ndarray:
        """(q, p, nodes)"""
        rows = self.leading.take(node, axis=1)
        if len(self.rest):
            rows = np.concatenate([rows, self.rest.take(self.place.take(node), axis=1)])
        return rows.reshape(*self.shape, len(node))


def to_short_lists(rows: np.ndarray, lengths: np.ndarray) -> pa.Array:
    """A (p, n) stack as a list column, with each row cut to its length."""
    offsets = np.append(0, np.cumsum(lengths)).astype(np.int32)
    values = rows.T[np.arange(len(rows)) < lengths[:, None]]
    return pa.ListArray.from_arrays(to_arrow(offsets), to_arrow(values))
