"""LightGBM's held-out loss on the crossed audience log, with three encodings of its ids."""

import importlib.util
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.bench import Bench, table
from mlh_spark.core.families import FAMILIES
from mlh_spark.synthetic.audience import FORMULA, LEVELS, AudienceLog

SCALE = 0.1
KEYS = list(LEVELS)
TERMS = FORMULA.removeprefix("click ")
STOPPING_SHARE = 0.1  # of the training rows, on which the rounds and the tree size are chosen
TREE_SIZES = (4, 31)  # leaves

Features = tuple[pd.DataFrame, pd.DataFrame]  # of the training and the test rows


def row_losses(click: pd.Series, rate: np.ndarray) -> np.ndarray:
    return FAMILIES["binomial"].log_loss(click.to_numpy(), 1.0, np.asarray(rate, float))


def boosted(features: Features, click: pd.Series) -> np.ndarray:
    """The test rows' rates. Every encoding gets the same search."""
    import lightgbm

    train, test = features
    cut = int((1 - STOPPING_SHARE) * len(train))
    fitting = lightgbm.Dataset(train[:cut], click[:cut])
    stopping = fitting.create_valid(train[cut:], click[cut:])
    settings = {"objective": "binary", "learning_rate": 0.1, "min_data_in_leaf": 100, "verbose": -1}
    models = [
        lightgbm.train(
            settings | {"num_leaves": leaves, "seed": 0},
            fitting,
            1000,
            [stopping],
            callbacks=[lightgbm.early_stopping(20, verbose=False)],
        )
        for leaves in TREE_SIZES
    ]
    return min(models, key=lambda model: model.best_score["valid_0"]["binary_logloss"]).predict(
        test
    )


def raw_categories(train: pd.DataFrame, test: pd.DataFrame) -> Features:
    kinds = {key: pd.CategoricalDtype(train[key].unique()) for key in KEYS}
    train, test = (rows[[*KEYS, "position"]].astype(kinds) for rows in (train, test))
    return train, test


def encoded(encoder: object, names: list[str], train: pd.DataFrame, test: pd.DataFrame) -> Features:
    encoder.set_output(transform="pandas")
    fitted = encoder.fit_transform(train[names], train["click"])
    new = encoder.transform(test[names])
    return fitted.assign(position=train["position"]), new.assign(position=test["position"])


def encoder(bench: Bench, scale: float = SCALE) -> None:
    """LightGBM on raw ids, on TargetEncoder and on MultilevelEncoder, beside the crossed model."""
    if not all(map(importlib.util.find_spec, ("lightgbm", "sklearn"))):
        print("LightGBM: not run\n")
        return
    from sklearn.model_selection import KFold
    from sklearn.preprocessing import TargetEncoder

    from mlh_spark.sklearn import MultilevelClassifier, MultilevelEncoder

    *days, last = (rows for _, _, rows in AudienceLog(scale, seed=0).days())
    train, test = pa.concat_tables(days).to_pandas(), last.to_pandas()
    click, columns = train["click"], [*KEYS, "position"]
    theirs = TargetEncoder(cv=KFold(5, shuffle=True, random_state=0))
    ours, alone = MultilevelEncoder(TERMS), MultilevelClassifier(TERMS)
    contenders: dict[str, Callable[[], np.ndarray]] = {
        "one rate for all": lambda: np.full(len(test), click.mean()),
        "LightGBM, raw categories": lambda: boosted(raw_categories(train, test), click),
        "LightGBM, `TargetEncoder`": lambda: boosted(encoded(theirs, KEYS, train, test), click),
        "LightGBM, `MultilevelEncoder`": lambda: boosted(
            encoded(ours, columns, train, test), click
        ),
        "the crossed model alone": lambda: alone.fit(train[columns], click).predict_proba(
            test[columns]
        )[:, 1],
        "the true rates": lambda: test["true_rate"],
    }
    losses, seconds = {}, {}
    for name, run in contenders.items():
        start = time.perf_counter()
        losses[name] = row_losses(test["click"], run())
        seconds[name] = time.perf_counter() - start
    rows = []
    for name, loss in losses.items():
        excess = loss - losses["the crossed model alone"]
        gap = f"{excess.mean():+.5f} ± {excess.std() / np.sqrt(len(excess)):.5f}"
        rows.append([name, f"{loss.mean():.5f}", gap, f"{seconds[name]:.1f} s"])
    print(f"{len(train):,} training rows and {len(test):,} test rows.\n")
    table(["model", "held-out log loss", "less the crossed model's", "time"], rows)
