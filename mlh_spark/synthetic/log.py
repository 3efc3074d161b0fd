"""What the synthetic logs share: a calendar of training days and one test day, and the clicks."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from mlh_spark.core.families import FAMILIES

FIRST_DAY = datetime.date(2026, 1, 1)
POSITION_EFFECTS = (0.0, -0.4, -0.7, -0.9)
POSITION_SHARES = (0.4, 0.3, 0.2, 0.1)


class SyntheticLog(ABC):
    """Rows with known parameters. `scale` multiplies the rows and the nodes."""

    train_days: int
    daily_rows: float  # at scale 1

    def __init__(self, scale: float, seed: int) -> None:
        self.scale, self.seed = scale, seed

    @abstractmethod
    def truth(self) -> dict[str, Any]:
        """The `formula`, its first coefficients (`fixed`) and each level's `sd`."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> dict[str, Any]:
        """The columns of `count` new rows."""

    def days(self) -> Iterator[tuple[str, datetime.date, pa.Table]]:
        """The training days, then one test day: which of the two, the date, and its rows."""
        count = max(round(self.daily_rows * self.scale), 1)
        for day in range(self.train_days + 1):
            part = "train" if day < self.train_days else "test"
            columns = self.draw(np.random.default_rng([self.seed, 1, day]), count)
            yield part, FIRST_DAY + datetime.timedelta(day), pa.table(columns)


def clicks(rng: np.random.Generator, logit: np.ndarray) -> dict[str, np.ndarray]:
    """Place each impression in a position, and draw its click. `logit` is that of position 1."""
    slot = rng.choice(len(POSITION_SHARES), len(logit), p=POSITION_SHARES)
    position = {"position": (slot + 1).astype(np.int32)}
    return position | responses(rng, "click", logit + np.take(POSITION_EFFECTS, slot))


def responses(rng: np.random.Generator, name: str, logit: np.ndarray) -> dict[str, np.ndarray]:
    """A binary response, and beside it the rate that it was drawn at."""
    rate = FAMILIES["binomial"].mean(logit)
    drawn = rng.random(len(rate)) < rate
    return {name: drawn.astype(np.int32), "true_rate": rate.astype(np.float32)}
