"""Independent pieces of work on this machine's cores."""

import pickle
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from mlh_spark.methods.tasks import Item, Result, gather_results

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class LocalTasks:
    """Implements `Tasks` with worker processes, which are reused from call to call.

    They start afresh, never by a bare fork and without importing the user's script.
    """

    @property
    def slots(self) -> int:
        from loky import cpu_count

        return cpu_count()

    def map(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        done: Callable[[Result], None] | None = None,
    ) -> list[Result]:
        if len(items) <= 1 or self.slots == 1:
            return gather_results(map(function, items), done)

        import tempfile

        import cloudpickle
        from loky import get_reusable_executor

        pool = get_reusable_executor(self.slots, timeout=60, env=_ONE_THREAD)
        with tempfile.TemporaryDirectory(prefix="mlh-") as folder:
            path = f"{folder}/function"
            with open(path, "wb") as file:
                cloudpickle.dump(function, file, pickle.HIGHEST_PROTOCOL)
            return gather_results(pool.map(_call, [path] * len(items), items), done)


def _call(path: str, item: Any) -> Any:
    return _load(path)(item)


@lru_cache(maxsize=1)
def _load(path: str) -> Callable[[Any], Any]:
    """Each worker reads the function, with the data bound into it, once a call."""
    with open(path, "rb") as file:
        return pickle.load(file)
