"""What shared code may ask of an engine's cores."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Tasks(Protocol):
    """Runs independent pieces of work: on this machine's cores, or as Spark tasks."""

    @property
    def slots(self) -> int:
        """How many items run at once."""

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Apply a pure, picklable function to each item, as one task each; results in order.

        Bind large shared data into `function` with `functools.partial`: it is shipped once a call.
        """
