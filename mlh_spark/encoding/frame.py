"""What shared code may ask of a table, wherever its rows live."""

from collections.abc import Callable, Collection, Sequence
from typing import Protocol, TypeVar

import pyarrow as pa

from mlh_spark.io.options import Conventions

T = TypeVar("T")

COUNT = "__mlh_count"
"""The int64 column of a tally: how many input rows each of its rows stands for."""


class Frame(Protocol):
    """A lazy table that hands its rows to functions as Arrow tables.

    Columns of text files are strings. Any string column may arrive dictionary-encoded. The
    functions given to `map` and `fold` must be pure and picklable by cloudpickle, and must not
    depend on how the rows are cut into tables.
    """

    @property
    def schema(self) -> pa.Schema: ...

    @property
    def conventions(self) -> Conventions: ...

    @property
    def notes(self) -> Sequence[str]:
        """Warnings from opening the source, for the result's `warnings`."""

    def select(self, names: Sequence[str]) -> "Frame": ...

    def partition_values(self, name: str) -> list[str] | None:
        """The sorted values of the `name=value` folders, or None if no folder has that name.

        Opens no file. Ask the frame as it was opened: `select`, `map` and `tally` have no folders.
        """

    def keep_partitions(self, name: str, values: Collection[str]) -> "Frame":
        """Only the folders with these values; the files of the others are never opened."""

    def tally(self, names: Sequence[str]) -> "Frame":
        """The distinct rows of these columns with their `COUNT`, computed once and kept.

        A frame that has a `COUNT` already sums it. Rows that nearly all differ may be left as they
        are, so two equal ones need not have been made one.
        """

    def count(self) -> int: ...

    def map(self, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> "Frame": ...

    def fold(self, function: Callable[[pa.Table], T], merge: Callable[[T, T], T]) -> T | None:
        """Merge the small results of `function` over all rows; None if there are no rows."""

    def collect(self, max_bytes: int) -> pa.Table | None:
        """All rows in their order, or None if they would take more than `max_bytes`."""

    def write(self, path: str, *, overwrite: bool = False) -> None:
        """Write one CSV file if `path` ends in `.csv`, else Parquet; all of it or nothing."""

    def release(self) -> None:
        """Free what `tally` kept."""
