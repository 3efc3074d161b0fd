import json
from datetime import date

import numpy as np
import pandas as pd
import pytest

from mlh_spark.cli.main import main

CONFIG = """
[data]
path = '{logs}'
date_column = "date"
[model]
formula = "click ~ C(position) + (1 | site/page)"
family = "binomial"
[retrain]
registry = '{registry}'
window_days = 4
holdout_days = 1
"""


class Shop:
    """A synthetic log for 1 to 9 March 2026, a configuration, and the commands that use them."""

    def __init__(self, folder, capsys):
        self.logs, self.registry = folder / "logs", folder / "registry"
        self.config, self._capsys = folder / "retrain.toml", capsys
        self.config.write_text(CONFIG.format(logs=self.logs, registry=self.registry))
        for day in range(1, 10):
            self.write(day, self.rows(day))

    @staticmethod
    def rows(day, count=1500):
        effects, rng = np.random.default_rng(0), np.random.default_rng(day)
        effect = np.repeat(effects.normal(0, 0.7, 8), 5) + effects.normal(0, 0.7, 40)
        page, position = rng.integers(40, size=count), rng.integers(1, 3, size=count)
        click = rng.logistic(size=count) < -1.5 - 0.4 * position + effect[page]
        columns = {"site": page // 5, "page": page % 5, "position": position, "click": click * 1}
        return pd.DataFrame(columns)

    def table(self, *days):
        return pd.concat([self.rows(day).assign(date=date(2026, 3, day)) for day in days])

    def file(self, day):
        return self.logs / f"date=2026-03-{day:02}" / "part.parquet"

    def write(self, day, rows):
        self.file(day).parent.mkdir(parents=True, exist_ok=True)
        rows.to_parquet(self.file(day), index=False)

    def mlh(self, *words):
        """The exit status, and the JSON result or else the error."""
        status = main([*map(str, words), "--json"])
        out, err = self._capsys.readouterr()
        return status, json.loads(out) if out else err

    def words(self, day, *flags):
        return ["retrain", "--config", str(self.config), "--as-of", f"2026-03-{day:02}", *flags]

    def retrain(self, day, *flags, expect=0):
        status, result = self.mlh(*self.words(day, *flags))
        assert status == expect, result
        return result

    def statuses(self):
        return [each["status"] for each in self.mlh("versions", self.registry)[1]["versions"]]

    def files(self):
        return {path: path.read_bytes() for path in self.registry.rglob("*") if path.is_file()}


@pytest.fixture
def shop(tmp_path, capsys):
    return Shop(tmp_path, capsys)
