"""The offset's mean, and whether it is an exposure whose `log` was forgotten."""

import re
from typing import NamedTuple

import numpy as np

from mlh_spark.encoding.specification import Specification
from mlh_spark.errors import InputError
from mlh_spark.formula.syntax import render

LARGEST = 50.0  # no exposure is e to this power
WIDEST = 20.0  # a range that, with the evidence below, leaves no doubt
EVIDENCE = 10.0  # in log-likelihood
_LOGARITHM = re.compile(r"\b(log|log1p|log2|log10)\(")
_NAMED_AS_ONE = re.compile(r"log|(?<![a-z])ln|ln(?![a-z])", re.IGNORECASE)


class OffsetSums(NamedTuple):
    """Sums over rows. w is weight × trials, y the weighted response and o the offset."""

    total: float = 0.0  # Σ w o
    events: float = 0.0  # Σ y
    exposure: float = 0.0  # Σ w exp(o)
    event_offsets: float = 0.0  # Σ y o
    event_logs: float = 0.0  # Σ y log o
    low: float = np.inf
    high: float = -np.inf

    @staticmethod
    def of(offset: np.ndarray, size: np.ndarray, events: np.ndarray) -> "OffsetSums":
        """From the offset, Σ w and Σ y of each covariate pattern."""
        return OffsetSums(
            total=float(size @ offset),
            events=float(events.sum()),
            exposure=float(size @ np.exp(np.minimum(offset, LARGEST))),
            event_offsets=float(events @ offset),
            event_logs=float(events @ np.log(np.maximum(offset, np.finfo(float).tiny))),
            low=float(offset.min(initial=np.inf)),
            high=float(offset.max(initial=-np.inf)),
        )

    def merge(self, other: "OffsetSums") -> "OffsetSums":
        added = OffsetSums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))
        return added._replace(low=min(self.low, other.low), high=max(self.high, other.high))

    def gain_from_log(self) -> float:
        """How much likelier the events are at one rate for each unit of o than of exp(o)."""
        if self.low < 0 or self.total <= 0:
            return -np.inf
        ratio = np.log(self.exposure) - np.log(self.total)
        return float(self.event_logs - self.event_offsets + self.events * ratio)


def check_offset(spec: Specification, sums: OffsetSums, link: str) -> list[str]:
    """Refuse an offset that cannot be on the link's scale, and warn of one that seems not to be."""
    plain = [offset for offset in spec.parsed.offsets if not _LOGARITHM.search(offset.name)]
    if link == "identity" or not plain:
        return []
    name, written, lone = plain[0].name, render(plain[0].node), len(spec.parsed.offsets) == 1
    suspect = link == "log" and lone and not _NAMED_AS_ONE.search(name)
    suspect = suspect and sums.gain_from_log() > EVIDENCE
    advice = f"if it is an exposure, write offset(log({written}))"
    if link == "logit":
        advice = f"write a rate as offset(log({written} / (1 - {written}))), and trials as --trials"
    too_large = sums.high > LARGEST and (link == "log" or sums.low >= 0)
    if too_large or (suspect and sums.high - sums.low > WIDEST):
        raise InputError(
            f"offset({written}) reaches {sums.high:.4g}, but an offset is added on the {link} "
            f"scale, where that is no plausible value; {advice}"
        )
    if not suspect:
        return []
    return [
        f"offset({written}) is added on the log scale, but the response is closer to proportional "
        f"to {name!r} than to its exponential; {advice}"
    ]
