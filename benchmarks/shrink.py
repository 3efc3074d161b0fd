"""`mlh.shrink` on synthetic groups, timed inside this process."""

import time
from typing import Any

import numpy as np
import pyarrow as pa

import mlh_spark as mlh
from benchmarks.bench import Bench, table

SMALL, LARGE = 100_000, 1_000_000

MODELS: dict[str, dict[str, Any]] = {
    "gaussian": {"response": "lift", "se": "se", "covariates": "x"},
    "poisson": {"response": "events", "exposure": "shown", "prior_mean": 0.05},
    "binomial": {"response": "clicks", "trials": "shown", "covariates": "x"},
}


def campaigns(count: int) -> pa.Table:
    """Groups of very unequal size, with a response of each family."""
    random = np.random.default_rng(count)
    x, shown = random.normal(size=count), np.ceil(random.lognormal(4, 1, count)).astype(int)
    rate, se = 1 / (1 + np.exp(3 - 0.3 * x)), 1 / np.sqrt(shown)
    return pa.table(
        {
            "x": x,
            "shown": shown,
            "se": se,
            "lift": random.normal(0.3 * x, np.hypot(se, 0.15)),
            "events": random.poisson(shown * random.gamma(50 * 0.05, 1 / 50, count)),
            "clicks": random.binomial(shown, random.beta(50 * rate, 50 * (1 - rate))),
        }
    )


def seconds(data: pa.Table, family: str) -> float:
    start = time.perf_counter()
    mlh.shrink(data, family, **MODELS[family])
    return time.perf_counter() - start


def shrink(bench: Bench) -> None:
    """mlh.shrink on a million groups against 100,000."""
    sizes, rows = (campaigns(SMALL), campaigns(LARGE)), []
    for family in MODELS:
        seconds(sizes[0].slice(0, 2000), family)  # imports are not part of the time
        times = [[seconds(data, family) for data in sizes] for _ in range(bench.repeats)]
        small, large = np.median(times, axis=0)
        rows.append([family, f"{small:.2f} s", f"{large:.2f} s"])
        bench.at_most(f"shrink, {family}: ten times the groups", large / small, 12)
    table(["family", f"{SMALL:,} groups", f"{LARGE:,} groups"], rows)
