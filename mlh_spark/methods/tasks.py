"""What shared code may ask of an engine's cores."""

from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Tasks(Protocol):
    """Runs independent pieces of work: on this machine's cores, or as Spark tasks."""

    @property
    def slots(self) -> int:
        """How many items run at once."""

    def map(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        done: Callable[[Result], None] | None = None,
    ) -> list[Result]:
        """Apply a pure, picklable function to each item, as one task each; results in order.

        Bind large shared data into `function` with `functools.partial`: it is shipped once a call.
        `done` is called here with each result, soon after it is ready, to report progress.
        """


def gather_results(
    results: Iterable[Result], done: Callable[[Result], None] | None
) -> list[Result]:
    """List the results, and call `done` with each as it arrives."""
    gathered = []
    for result in results:
        gathered.append(result)
        if done is not None:
            done(result)
    return gathered
