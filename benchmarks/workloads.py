"""The benchmark's synthetic data, written once into a folder and then reused."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

from benchmarks.processes import mlh

KEYS = ["page1", "ad1", "page2", "ad2", "page3", "ad3"]


def log(folder: Path, scale: float, hot_share: float = 0.0) -> Path:
    """The content-match workload."""
    path = folder / (f"scale-{scale:g}" + (f"-hot-{hot_share:g}" if hot_share else ""))
    if not path.exists():
        command = mlh("simulate", path, "--scale", scale, "--hot-share", hot_share, "--quiet")
        subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
    return path


def repeated(log: Path, copies: int) -> Path:
    """The same training files several times over, as hard links."""
    path = log.with_name(f"{log.name}-times-{copies}")
    for copy in range(copies):
        if not (target := path / "train" / f"copy={copy}").exists():
            shutil.copytree(log / "train", target, copy_function=os.link)
    return path


def cells(log: Path) -> tuple[Path, Path]:
    """The training and test cells, sorted, with a number for each node: CSV and Parquet of each."""
    paths = log.with_name(f"{log.name}-cells"), log.with_name(f"{log.name}-test-cells")
    if not paths[1].with_suffix(".parquet").exists():
        parts = [_collapsed(log / part).assign(part=part) for part in ("train", "test")]
        both = pd.concat(parts).sort_values([*KEYS, "position"], ignore_index=True)
        for depth in (1, 2, 3):
            both[f"level{depth}"] = both.groupby(KEYS[: 2 * depth]).ngroup()
        for path, part in zip(paths, ("train", "test"), strict=True):
            table = both[both.part == part].drop(columns="part")
            table.drop(columns=KEYS).to_csv(path.with_suffix(".csv"), index=False)
            table = table if part == "test" else table.drop(columns=KEYS)
            table.to_parquet(path.with_suffix(".parquet"), index=False)
    return paths


def _collapsed(folder: Path) -> pd.DataFrame:
    rows = ds.dataset(folder).to_table([*KEYS, "position", "click"])
    counts = rows.group_by([*KEYS, "position"]).aggregate([("click", "sum"), ("click", "count")])
    return counts.to_pandas().rename(columns={"click_sum": "clicks", "click_count": "trials"})


def growth(folder: Path, leaves: int = 100_000) -> Path:
    """A Gaussian response on five rows a leaf, with an intercept and a slope at two levels."""
    path = folder / f"growth-{leaves}.csv"
    if not path.exists():
        rng = np.random.default_rng(0)
        leaf = np.repeat(np.arange(leaves), 5)
        top, x = leaf // 100, rng.normal(size=len(leaf))
        effects = rng.normal(0, (0.6, 0.2), (top[-1] + 1, 2))[top]
        effects += rng.normal(0, (0.8, 0.3), (leaves, 2))[leaf]
        y = 1 + effects[:, 0] + (0.5 + effects[:, 1]) * x + rng.normal(size=len(leaf))
        table = pd.DataFrame({"level1": top, "level2": leaf, "x": x, "y": y})
        table.round(5).to_csv(path, index=False)
    return path


def deep(folder: Path, rows: int = 11_000_000) -> Path:
    """Clicks on seven levels, with about as many rows and leaves as the workload at scale 1."""
    path = folder / "deep.parquet"
    if not path.exists():
        rng = np.random.default_rng(0)
        keys, effect = np.arange(441)[None], rng.normal(0, 0.4, 441)
        for _ in range(6):
            parent = np.repeat(np.arange(len(effect)), 1 + rng.poisson(1.9, len(effect)))
            keys = np.vstack([keys[:, parent], np.arange(len(parent))])
            effect = effect[parent] + rng.normal(0, 0.4, len(parent))
        traffic = rng.lognormal(0, 2.2, len(effect))
        leaf, position = (
            rng.choice(len(effect), rows, p=traffic / traffic.sum()),
            rng.integers(4, size=rows),
        )
        click = rng.random(rows) < 1 / (1 + np.exp(4 + 0.3 * position - effect[leaf]))
        columns = {f"k{depth}": key.astype(np.int32)[leaf] for depth, key in enumerate(keys, 1)}
        pd.DataFrame(columns | {"position": position, "click": click}).to_parquet(path, index=False)
    return path
