"""A synthetic impression log in which users, pages and ads are crossed."""

from typing import Any

import numpy as np

from mlh_spark.synthetic.log import POSITION_EFFECTS, SyntheticLog, clicks

FORMULA = "click ~ C(position) + (1 | user) + (1 | site/page) + (1 | advertiser/campaign/ad)"
INTERCEPT = -3.0
# Each level's nodes at scale 1, of which the quiet ones never show in the log, and its sd.
LEVELS = {
    "user": (250_000, 0.7),
    "site": (500, 0.6),
    "page": (20_000, 0.4),
    "advertiser": (300, 0.5),
    "campaign": (3_000, 0.4),
    "ad": (30_000, 0.3),
}
FEWEST_NODES = 10
TRAFFIC_SPREAD = 1.5  # the sd of log traffic among siblings
AFFINITY = 0.7  # how often a user is on their usual site, and a site shows a campaign aimed at it


class Siblings:
    """Items in families, none of them empty, each item with a share of its family's traffic."""

    def __init__(self, rng: np.random.Generator, items: int, families: int = 1) -> None:
        sizes = 1 + rng.multinomial(items - families, np.full(families, 1 / families))
        self.family = np.repeat(np.arange(families), sizes)
        self.bounds = np.append(0, np.cumsum(sizes))
        self.traffic_before = np.append(0, np.cumsum(rng.lognormal(0, TRAFFIC_SPREAD, items)))

    def pick(self, rng: np.random.Generator, family: np.ndarray) -> np.ndarray:
        """One item of each of these families, by its traffic."""
        first, end = self.bounds[family], self.bounds[family + 1]
        point = rng.uniform(self.traffic_before[first], self.traffic_before[end])
        return np.clip(self.traffic_before.searchsorted(point) - 1, first, end - 1)


class AudienceLog(SyntheticLog):
    """Rows hardly collapse, and the three trees are partly confounded through the site."""

    train_days, daily_rows = 10, 200_000

    def __init__(self, scale: float, seed: int) -> None:
        super().__init__(scale, seed)
        rng = np.random.default_rng(seed)
        size = {name: max(round(n * scale), FEWEST_NODES) for name, (n, _) in LEVELS.items()}
        self.effects = {name: rng.normal(0, sd, size[name]) for name, (_, sd) in LEVELS.items()}
        self.users, self.sites = Siblings(rng, size["user"]), Siblings(rng, size["site"])
        self.campaigns = Siblings(rng, size["campaign"])
        self.campaigns_by_site = Siblings(rng, size["campaign"], size["site"])
        self.pages = Siblings(rng, size["page"], size["site"])
        self.ads = Siblings(rng, size["ad"], size["campaign"])
        self.usual_site = self.sites.pick(rng, self.users.family)
        accounts = Siblings(rng, size["campaign"], size["advertiser"])
        self.advertiser = rng.permutation(accounts.family)

    def truth(self) -> dict[str, Any]:
        sd = [sd for _, sd in LEVELS.values()]
        return {"formula": FORMULA, "fixed": [INTERCEPT, *POSITION_EFFECTS[1:]], "sd": sd}

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, Any]:
        everyone = np.zeros(count, np.intp)
        user, site = self.users.pick(rng, everyone), self.sites.pick(rng, everyone)
        usual = rng.random(count) < AFFINITY
        site[usual] = self.usual_site[user[usual]]
        campaign, aimed = self.campaigns.pick(rng, everyone), rng.random(count) < AFFINITY
        campaign[aimed] = self.campaigns_by_site.pick(rng, site[aimed])
        page, ad = self.pages.pick(rng, site), self.ads.pick(rng, campaign)
        nodes = user, site, page, self.advertiser[campaign], campaign, ad
        keys = dict(zip(LEVELS, nodes, strict=True))
        effects = [self.effects[name][node] for name, node in keys.items()]
        return keys | clicks(rng, INTERCEPT + np.sum(effects, axis=0))
