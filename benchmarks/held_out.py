"""The loss on a log's test day, which stands beside each time."""

from pathlib import Path

import numpy as np
import pandas as pd

import mlh_spark
from benchmarks.processes import Contender
from mlh_spark.core.families import FAMILIES


def log_loss(clicks: pd.Series, trials: pd.Series | float, rates: object) -> float:
    """For one trial."""
    clicks, trials = np.broadcast_arrays(np.asarray(clicks, float), trials)
    losses = FAMILIES["binomial"].log_loss(clicks, trials, np.asarray(rates, float))
    return float(losses.sum() / trials.sum())


def model_loss(fit: Contender, log: Path) -> float:
    """Of the model that one of our fits saved."""
    rows = pd.read_parquet(log / "test")
    rates = mlh_spark.load(fit.out).predict(rows).prediction
    return log_loss(rows["click" if "click" in rows else "y"], 1.0, rates)


def peer_loss(peer: Contender, test_cells: Path) -> float | None:
    """Of the rates that a peer gave; None if it was stopped."""
    cells = pd.read_parquet(test_cells)
    return None if peer.stopped else log_loss(cells.clicks, cells.trials, peer.result["rates"])
