"""Requests to a store, several at a time, since each mostly waits for the network."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from mlh_spark.io.store import LocalStore, Store

Item = TypeVar("Item")
Result = TypeVar("Result")

AT_ONCE = 16


def in_parallel(
    store: Store, request: Callable[[Item], Result], items: Sequence[Item]
) -> list[Result]:
    """`map`, in order. The first failure cancels the requests that have not started."""
    if isinstance(store, LocalStore) or len(items) < 2:
        return list(map(request, items))
    pool = ThreadPoolExecutor(min(AT_ONCE, len(items)))
    try:
        return list(pool.map(request, items))
    finally:
        pool.shutdown(cancel_futures=True)
