"""What one row costs inside a server, against a dictionary's look-up of its keys."""

import sys
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

import mlh_spark
from benchmarks import workloads
from benchmarks.bench import Bench, table
from benchmarks.processes import Contender

COLUMNS = [*workloads.KEYS, "position"]
ROWS, BATCH, ROUNDS = 20_000, 500, 5
FEW = 2000  # calls of a contender that is slow
LOOK_UP = "a dictionary look-up of the row's keys"

Calls = tuple[Callable, Sequence, int]  # a function, its arguments, and the rows in each of those


def serving(bench: Bench, scale: float = 1) -> None:
    """Scoring rows of the test day one at a time, and 500 at once."""
    log = bench.log(scale)
    (fit,) = bench.race(bench.fit("local", log))
    path = bench.model(fit.name)
    start = f"import mlh_spark; mlh_spark.load({str(path)!r}).scorer()"
    (ready,) = bench.race(Contender("a process with a scorer", [sys.executable, "-c", start]))

    model, day = mlh_spark.load(path), ds.dataset(log / "test").to_table(COLUMNS)
    rows = day.take(np.random.default_rng(0).integers(len(day), size=ROWS)).to_pylist()
    batches = [rows[start : start + BATCH] for start in range(0, ROWS, BATCH)]
    scorer, keys = model.scorer(), itemgetter(*workloads.KEYS)
    cells = pd.read_parquet(f"{workloads.cells(log)[0]}.parquet")
    leaves = model.effects()[workloads.KEYS].dropna()
    known = dict.fromkeys(leaves.itertuples(index=False, name=None), 0.0)
    calls: dict[str, Calls] = {
        LOOK_UP: (lambda row: known.get(keys(row)), rows, 1),
        "`score`": (scorer.score, rows, 1),
        f"`score_many`, {BATCH} rows": (scorer.score_many, batches, BATCH),
    }
    if find_spec("onnxruntime") and find_spec("onnx"):
        calls |= _onnx_runtime(model, bench.folder / "model.onnx", rows[:FEW], batches)
    if find_spec("lightgbm"):
        calls |= _lightgbm(cells)
    calls["`predict`"] = model.predict, [pd.DataFrame([row]) for row in rows[:5]], 1

    rounds = [[_microseconds(*call) for call in calls.values()] for _ in range(ROUNDS)]
    cost = dict(zip(calls, np.median(rounds, axis=0), strict=True))
    look_up, one, many, *_ = cost.values()
    lines = [[name, f"{value:,.2f}", f"{value / look_up:,.0f}"] for name, value in cost.items()]
    table(["call", "µs a row", "÷ the look-up"], lines)
    print(f"Starting Python and making the scorer: {ready.time_text}, {ready.peak:.2f} GB.\n")

    expected = model.predict(pd.DataFrame(rows)).iloc[:, -4:-1].to_numpy()
    found = np.array([list(map(scorer.score, rows)), scorer.score_many(rows)])[..., :3]
    bench.at_most(
        "scorer's relative difference from predict", abs(found / expected - 1).max(), 1e-6
    )
    bench.at_most("one row ÷ a dictionary look-up", one / look_up, 200)
    bench.at_most(f"a row among {BATCH} ÷ a dictionary look-up", many / look_up, 40)
    bench.at_most("seconds until a scorer is ready", ready.seconds, 3)


def _microseconds(function: Callable, arguments: Sequence, rows: int) -> float:
    start = time.perf_counter()
    for argument in arguments:
        function(argument)
    return (time.perf_counter() - start) * 1e6 / (len(arguments) * rows)


def _onnx_runtime(
    model: mlh_spark.Model, path: Path, rows: list[dict], batches: list[list[dict]]
) -> dict[str, Calls]:
    """On one thread, with the input arrays made beforehand."""
    import onnxruntime

    model.export(path, overwrite=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

    def arrays(rows: list[dict]) -> dict[str, np.ndarray]:
        return {name: np.array([str(row[name]) for row in rows], object) for name in COLUMNS}

    def run(inputs: dict[str, np.ndarray]) -> None:
        session.run(None, inputs)

    return {
        "ONNX Runtime": (run, [arrays([row]) for row in rows], 1),
        f"ONNX Runtime, {BATCH} rows": (run, list(map(arrays, batches)), BATCH),
    }


def _lightgbm(cells: pd.DataFrame) -> dict[str, Calls]:
    """Its default 100 trees, on one thread. It gets the nodes' numbers, and so looks up no key."""
    import lightgbm

    features = cells[["level1", "level2", "level3", "position"]].to_numpy(float)
    data = lightgbm.Dataset(features, cells.clicks / cells.trials, weight=cells.trials)
    booster = lightgbm.train({"objective": "cross_entropy", "verbose": -1}, data)
    rows = features[np.random.default_rng(0).integers(len(features), size=FEW), None]
    return {"LightGBM": (lambda row: booster.predict(row, num_threads=1), list(rows), 1)}
