"""A synthetic impression log on a page × ad pyramid, with known parameters."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.synthetic.log import POSITION_EFFECTS, SyntheticLog, clicks

FORMULA = "click ~ C(position) + (1 | page1:ad1/page2:ad2/page3:ad3)"
INTERCEPT = -4.0
SD = (0.6, 0.5, 0.8)
MAIN_EFFECT_SD = {"page1": 0.5, "page2": 0.4, "page3": 0.3, "ad1": 0.4, "ad2": 0.5, "ad3": 0.6}
SLOPES = {"bid": 0.3, "quality": -0.2}
REGIONS, REGION_SD = 200, 0.3


class Branching(NamedTuple):
    """How one level grows from the one above."""

    nodes: int  # drawn at scale 1; repeats merge, and the quiet ones never show in the log
    choices: int  # subcategories of a page category, and of an ad category
    inherited: float  # the power of its parent's traffic that a node takes over
    spread: float  # the sd of its own log traffic


TOP_CATEGORIES, TOP_SPREAD = 21, 0.8
LOWER_LEVELS = (Branching(29_500, 16, 1.0, 1.0), Branching(345_000, 8, 0.5, 2.2))


class ImpressionLog(SyntheticLog):
    """Traffic is heavy-tailed, so most leaves have few impressions and no click.

    `hot_share` of the second level's nodes, with their leaves, hang from one top node. With
    `main_effects`, pages and ads also have trees of their own. With `covariates`, each row has two
    continuous covariates, so that no rows collapse, and one of 200 regions.
    """

    train_days, daily_rows = 23, 11_000_000 / 23  # as in Zhang and Agarwal's study

    def __init__(
        self,
        scale: float,
        seed: int,
        hot_share: float = 0.0,
        main_effects: bool = False,
        covariates: bool = False,
    ) -> None:
        super().__init__(scale, seed)
        self.main_effects, self.covariates = main_effects, covariates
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
        self.region_effects = rng.normal(0, REGION_SD, REGIONS)
        for name, sd in MAIN_EFFECT_SD.items() if main_effects else ():
            nodes = self.labels[name].dictionary_encode()
            self.effect += rng.normal(0, sd, len(nodes.dictionary))[nodes.indices.to_numpy()]

    def truth(self) -> dict[str, Any]:
        formula, fixed, sd = FORMULA, [INTERCEPT, *POSITION_EFFECTS[1:]], list(SD)
        if self.covariates:
            formula = formula.replace("C(position)", "C(position) + bid + quality + C(region)")
            reference, *others = self.region_effects.tolist()
            fixed[0] += reference
            fixed += [*SLOPES.values(), *(effect - reference for effect in others)]
        if self.main_effects:
            formula += " + (1 | page1/page2/page3) + (1 | ad1/ad2/ad3)"
            sd += MAIN_EFFECT_SD.values()
        return {"formula": formula, "fixed": fixed, "sd": sd}

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, Any]:
        views = rng.multinomial(count, self.shares)
        leaf = rng.permutation(np.repeat(np.arange(len(views)), views))
        columns = {name: column.take(leaf) for name, column in self.labels.items()}
        logit = INTERCEPT + self.effect[leaf]
        if self.covariates:
            for name, slope in SLOPES.items():
                columns[name] = rng.standard_normal(count)
                logit += slope * columns[name]
            columns["region"] = rng.integers(REGIONS, size=count, dtype=np.int32)
            logit += self.region_effects[columns["region"]]
        return columns | clicks(rng, logit)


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
