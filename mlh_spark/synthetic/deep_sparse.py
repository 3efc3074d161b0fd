"""A small synthetic log that is hard to fit: six levels, large variances, about a row a leaf."""

from typing import Any

import numpy as np

from mlh_spark.synthetic.log import SyntheticLog, responses

# From the top down: the nodes at scale 1, most of which never show in the log, and their sd.
LEVELS = ((100, 1.0), (200, 1.0), (900, 1.5), (4_000, 2.0), (8_000, 1.5), (80_000, 4.5))
INTERCEPT = 7.0
NAMES = [f"level{depth}" for depth in range(1, len(LEVELS) + 1)]
FORMULA = f"y ~ (1 | {'/'.join(NAMES)})"


class DeepSparseLog(SyntheticLog):
    """Each node's parent is drawn evenly from the level above."""

    train_days, daily_rows = 1, 26_000

    def __init__(self, scale: float, seed: int) -> None:
        super().__init__(scale, seed)
        rng = np.random.default_rng(seed)
        self.paths, self.effect = np.empty((0, 1), np.int64), np.zeros(1)
        for nodes, sd in LEVELS:
            count = max(round(nodes * scale), 2)
            parent = rng.integers(len(self.effect), size=count)
            self.paths = np.vstack([self.paths[:, parent], np.arange(count)])
            self.effect = self.effect[parent] + rng.normal(0, sd, count)
        traffic = rng.lognormal(size=len(self.effect))
        self.shares = traffic / traffic.sum()

    def truth(self) -> dict[str, Any]:
        return {"formula": FORMULA, "fixed": [INTERCEPT], "sd": [sd for _, sd in LEVELS]}

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, Any]:
        leaf = rng.choice(len(self.shares), count, p=self.shares)
        keys = dict(zip(NAMES, self.paths[:, leaf], strict=True))
        return keys | responses(rng, "y", INTERCEPT + self.effect[leaf])
