import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh

FORMULAS = {
    "binomial": "click ~ C(position) + (1 + x | site) + (1 | site:page)",
    "poisson": "events ~ x + offset(log(hours)) + (1 + x | site) + (1 | site:page)",
    "gaussian": "y ~ x + (1 + x | site) + (1 | site:page)",
}


def synthetic(rows, seed, sites):
    effects, rng = np.random.default_rng(0).normal(size=(3, 400)), np.random.default_rng(seed)
    site, page = rng.integers(sites, size=rows), rng.integers(5, size=rows)
    x, position = rng.integers(-2, 3, rows) / 2, rng.integers(1, 4, rows)
    hours = rng.choice([0.5, 2.0, 8.0], rows)
    eta = 0.7 * effects[0, site] + 0.5 * effects[1, site] * x + 0.5 * effects[2, 5 * site + page]
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "site": [f"s{number}" for number in site],
            "page": [f"p{number}" for number in page],
            "position": position,
            "x": x,
            "hours": hours,
            "click": rng.binomial(1, 1 / (1 + np.exp(0.4 * position - eta))),
            "events": rng.poisson(hours * np.exp(eta - 1)),
            "y": 10 + eta + rng.normal(size=rows),
        }
    )


@pytest.fixture(scope="session")
def train():
    return synthetic(2000, 1, sites=12)


@pytest.fixture(scope="session")
def held_out():
    """With two unseen sites, and some paths that stop early."""
    frame = synthetic(900, 2, sites=14)
    frame.loc[::40, "page"] = None
    return frame


@pytest.fixture(scope="session")
def models(train):
    return {family: mlh.fit(train, formula, family) for family, formula in FORMULAS.items()}


@pytest.fixture(params=list(FORMULAS))
def model(request, models):
    return models[request.param]


@pytest.fixture
def in_small_tables(monkeypatch):
    """Call it, and the local engine cuts its rows into many tables from then on."""
    return lambda: monkeypatch.setattr("mlh_spark.engines.local.frame.TABLE_ROWS", 97)


@pytest.fixture(scope="session")
def figures():
    """Every number of an evaluation, under a flat name."""

    def flatten(result):
        lists = {name: result.get(name, []) for name in ("splits", "calibration_curve")}
        flat = {name: value for name, value in result.items() if name not in (*lists, "warnings")}
        for name, rows in lists.items():
            for place, row in enumerate(rows):
                flat |= {f"{name}.{place}.{key}": value for key, value in row.items()}
        return {name: value for name, value in flat.items() if value is not None}

    return flatten
