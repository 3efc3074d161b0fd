"""`mlh.shrink` on a million synthetic groups against 100,000, as a ratio within one run.

    python benchmarks/shrink.py [--repeats 3]

It exits with status 1 if a family takes more than 12 times as long on ten times the groups.
"""

import argparse
import sys
import time
from typing import Any

import numpy as np
import pyarrow as pa

import mlh_spark as mlh

SMALL, LARGE = 100_000, 1_000_000
MAX_RATIO = 12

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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    tables = campaigns(SMALL), campaigns(LARGE)
    print(f"| family | {SMALL:,} groups | {LARGE:,} groups | ratio |\n| --- | --- | --- | --- |")
    ratios = []
    for family in MODELS:
        seconds(tables[0].slice(0, 2000), family)  # imports are not part of the time
        times = [[seconds(table, family) for table in tables] for _ in range(repeats)]
        small, large = np.median(times, axis=0)
        ratios.append(large / small)
        print(f"| {family} | {small:.2f} s | {large:.2f} s | {large / small:.1f} |", flush=True)
    return int(max(ratios) > MAX_RATIO)


if __name__ == "__main__":
    sys.exit(main())
