"""A cost model for Spark, fitted to the timings: start + rows × a + nodes × b."""

import numpy as np

from benchmarks import workloads
from benchmarks.bench import Bench, table
from benchmarks.processes import Contender
from mlh_spark.engines.local.threads import usable_cores

ROWS, NODES, CORES = 10e9, 100e6, 200
COPIES = 16  # enough for the time of the extra rows to stand out from the noise


def sizing(bench: Bench) -> None:
    """An estimate for 10 billion rows and 100 million nodes."""
    small, large = bench.log(1), bench.log(10)
    longer = workloads.repeated(small, COPIES)  # more rows on the same nodes tell a from b
    fits = bench.race(*(bench.fit("subtrees", log) for log in (small, longer, large)))
    floors = bench.race(bench.floor(small), bench.floor(longer))
    (levels,) = bench.race(bench.fit("levels", small))

    sizes = np.array([_size(fit) for fit in fits])
    start, row, node = np.linalg.solve(sizes, [fit.seconds for fit in fits])
    slow_row = (floors[1].seconds - floors[0].seconds) / (sizes[1, 1] - sizes[0, 1])
    slow_node = node + (levels.seconds - fits[0].seconds) / sizes[0, 2]
    cases = {
        "subtrees, Arrow's reader": (row, node),
        "subtrees, Spark's reader": (slow_row, node),
        "levels, Spark's reader": (slow_row, slow_node),
    }
    lines = []
    for name, costs in cases.items():
        a, b = usable_cores() * np.array(costs)  # in seconds of one core
        work = ROWS * a + NODES * b
        figures = f"{a * 1e6:.2f} µs", f"{b * 1e6:.0f} µs", f"{work / 3600:.1f}"
        lines.append([name, *figures, f"{(start + work / CORES) / 60:.1f} min"])
    table(["plan", "a row", "a node", "core-hours", f"on {CORES} cores"], lines)
    print(f"The start takes {start:.0f} s.\n")


def _size(fit: Contender) -> tuple[int, int, int]:
    return 1, fit.result["rows"], sum(level["nodes"] for level in fit.result["levels"])
