"""A synthetic impression log on a page × ad pyramid, with known parameters."""

import datetime
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.core.families import FAMILIES

FORMULA = "click ~ C(position) + (1 | page1:ad1/page2:ad2/page3:ad3)"
INTERCEPT = -4.0
POSITIONS = {1: 0.0, 2: -0.4, 3: -0.7, 4: -0.9}
POSITION_SHARES = (0.4, 0.3, 0.2, 0.1)
SD = (0.6, 0.5, 0.8)
FIRST_DAY = datetime.date(2026, 1, 1)
TRAIN_DAYS = 23
DAILY_ROWS = 11_000_000 / TRAIN_DAYS  # at scale 1, as in Zhang and Agarwal's study


class Branching(NamedTuple):
    """How one level grows from the one above."""

    nodes: int  # drawn at scale 1; repeats merge, and the quiet ones never show in the log
    choices: int  # subcategories of a page category, and of an ad category
    inherited: float  # the power of its parent's traffic that a node takes over
    spread: float  # the sd of its own log traffic


TOP_CATEGORIES, TOP_SPREAD = 21, 0.8
LOWER_LEVELS = (Branching(29_500, 16, 1.0, 1.0), Branching(345_000, 8, 0.5, 2.2))


class ImpressionLog:
    """Traffic is heavy-tailed, so most leaves have few impressions and no click."""

    def __init__(self, scale: float, seed: int, hot_share: float = 0.0) -> None:
        """`hot_share` of the second level's nodes, with their leaves, hang from one top node."""
        self.scale, self.seed = scale, seed
        rng = np.random.default_rng(seed)
        top = max(4, round(TOP_CATEGORIES * scale**0.5))
        page, ad = np.divmod(np.arange(top * top), top)
        traffic, effect = rng.lognormal(0, TOP_SPREAD, top * top), rng.normal(0, SD[0], top * top)
        pages, ads = [page], [ad]
        for level, sd in zip(LOWER_LEVELS, SD[1:], strict=True):
            parent, page, ad = _branch(rng, traffic, round(level.nodes * scale), level.choices)
            traffic = traffic[parent] ** level.inherited * rng.lognormal(0, level.spread, len(page))
            if len(pages) == 1:
                moved = rng.random(len(parent)) < hot_share
                page = page + moved * parent * level.choices  # so that moved nodes stay distinct
                parent = parent * ~moved
            effect = effect[parent] + rng.normal(0, sd, len(parent))
            pages, ads = [*(c[parent] for c in pages), page], [*(c[parent] for c in ads), ad]
        self.effect, self.shares = effect, traffic / traffic.sum()
        self.labels = _labels("page", pages) | _labels("ad", ads)

    def days(self) -> Iterator[tuple[str, datetime.date, pa.Table]]:
        """The training days, then one test day: which of the two, the date, and its rows."""
        for day in range(TRAIN_DAYS + 1):
            part = "train" if day < TRAIN_DAYS else "test"
            yield part, FIRST_DAY + datetime.timedelta(day), self._rows(day)

    def _rows(self, day: int) -> pa.Table:
        rng, count = (
            np.random.default_rng([self.seed, 1, day]),
            max(round(DAILY_ROWS * self.scale), 1),
        )
        leaf = rng.permutation(
            np.repeat(np.arange(len(self.shares)), rng.multinomial(count, self.shares))
        )
        slot = rng.choice(len(POSITIONS), count, p=POSITION_SHARES)
        predictor = INTERCEPT + np.array([*POSITIONS.values()])[slot] + self.effect[leaf]
        rate = FAMILIES["binomial"].mean(predictor)
        return pa.table(
            {name: column.take(leaf) for name, column in self.labels.items()}
            | {
                "position": np.array([*POSITIONS], np.int32)[slot],
                "click": (rng.random(count) < rate).astype(np.int32),
                "true_rate": rate.astype(np.float32),
            }
        )


def truth() -> dict[str, object]:
    return {"formula": FORMULA, "fixed": [INTERCEPT, *[*POSITIONS.values()][1:]], "sd": list(SD)}


def _branch(
    rng: np.random.Generator, traffic: np.ndarray, count: int, choices: int
) -> tuple[np.ndarray, ...]:
    """Each child's parent, page and ad. Every parent has a child, and the busy ones have more."""
    children = 1 + rng.multinomial(count, traffic**0.5 / (traffic**0.5).sum())
    parent = np.repeat(np.arange(len(traffic)), children)
    shape = len(traffic), choices, choices
    drawn = np.ravel_multi_index((parent, *rng.integers(choices, size=(2, len(parent)))), shape)
    return np.unravel_index(np.unique(drawn), shape)


def _labels(name: str, levels: list[np.ndarray]) -> dict[str, pa.Array]:
    """A column for each level, whose labels spell the way down: p3, p3.7, p3.7.1."""
    import pyarrow.compute as pc

    columns, label = {}, pa.scalar(name[0])
    for depth, codes in enumerate(levels, 1):
        label = pc.binary_join_element_wise(label, pa.array(codes).cast("str"), "." * (depth > 1))
        columns[f"{name}{depth}"] = label
    return columns
