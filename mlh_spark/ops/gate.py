"""The reasons to refuse a candidate. A fault must be both large and beyond sampling noise."""

import math
from collections.abc import Collection, Mapping
from datetime import date
from statistics import median

from scipy.special import betainc, ndtr

from mlh_spark.core.families import FAMILIES
from mlh_spark.ops.comparison import Comparison
from mlh_spark.ops.days import Day, pooled
from mlh_spark.ops.settings import Gate
from mlh_spark.ops.significance import counts_differ

MAX_NAMED = 5
MIN_EXCESS = 1e-6  # of the family's variance; less is rounding error
SPREAD_MARGIN = 3.0  # median deviations: twice a normal's sd, since a few days measure it roughly


def data_faults(days: Mapping[date, Day], family: str, gate: Gate) -> list[str]:
    """`days` has every day of the window, also those without rows."""
    present = {key: day for key, day in days.items() if day.rows}
    missing = [str(key) for key in days if key not in present]
    faults = []
    if len(missing) > gate.max_missing_days:
        more = f" and {len(missing) - MAX_NAMED} more" if len(missing) > MAX_NAMED else ""
        faults.append(f"missing days: no usable rows on {', '.join(missing[:MAX_NAMED])}{more}")
    return faults + _volume_faults(present, gate) + _response_faults(present, family, gate)


def loss_faults(comparison: Comparison | None, rival: str, gate: Gate) -> list[str]:
    if comparison is None:
        return []
    _, loss, rival_loss, error = comparison
    if loss - rival_loss <= max(gate.loss_z * error, gate.loss_tolerance * rival_loss):
        return []
    return [
        f"the candidate is worse than {rival}: its held-out loss is {loss:.6g} against "
        f"{rival_loss:.6g}, with a standard error of {error:.2g} for the difference"
    ]


def _volume_faults(days: Mapping[date, Day], gate: Gate) -> list[str]:
    usual = median(day.volume for day in days.values()) if days else 0.0
    return [
        f"{key} has a volume of {day.volume:,.0f}, far from the window's median of {usual:,.0f}"
        for key, day in days.items()
        if counts_differ(day.volume, 1, usual, 1, gate.max_volume_ratio, gate.day_z)
    ]


def _response_faults(days: Mapping[date, Day], family: str, gate: Gate) -> list[str]:
    """Each day against the others. The oddest goes first, so that it makes no other look odd."""
    what = "a mean response" if FAMILIES[family].continuous else "an event rate"
    left, faults = dict(days), []
    while len(left) > 1:
        others = {key: pooled(day for k, day in left.items() if k != key) for key in left}
        spread = _spread(left.values())
        odd = [key for key, day in left.items() if _differs(day, others[key], spread, family, gate)]
        if not odd:
            break
        middle = median(day.response.mean for day in left.values())
        key = max(reversed(odd), key=lambda key: abs(left[key].response.mean - middle))
        faults.append(
            f"{key} has {what} of {left.pop(key).response.mean:.4g}, far from the other days' "
            f"{others[key].response.mean:.4g}"
        )
    return sorted(faults)


def _spread(days: Collection[Day]) -> float:
    """A generous variance for one trial or unit of exposure, from how the days differ."""
    middle = median(day.response.mean for day in days)
    gaps = (abs(day.response.mean - middle) * math.sqrt(day.response.weight) for day in days)
    return (SPREAD_MARGIN * median(gaps)) ** 2


def _dispersion(days: Day, spread: float, family: str) -> float:
    """How many times the family's variance a day's total has. It is 1 for binary rows.

    Rows that are counts differ by their nodes and covariates. That moves a day's total only if
    other rows come each day, so it counts no further than the days' own `spread` bears it out.
    """
    rate, scatter = days.response.mean, days.scatter
    expected = rate * (1 - rate) if family == "binomial" else rate
    of_rows = (scatter.squares + scatter.weight * (scatter.mean - rate) ** 2) / days.response.weight
    return max(1.0, min(of_rows, spread) / expected) if expected > 0 else 1.0


def _differs(day: Day, others: Day, spread: float, family: str, gate: Gate) -> bool:
    own, rest = day.response, others.response
    if FAMILIES[family].continuous:
        sd = math.sqrt((own.squares + rest.squares) / (own.weight + rest.weight))
        noise = gate.day_z * math.sqrt(1 / own.weight + 1 / rest.weight)
        return abs(own.mean - rest.mean) > sd * max(gate.max_mean_shift, noise)
    counts = day.events, others.events
    if family == "binomial" and rest.mean > 0.5:  # the rarer outcome is the event
        counts = own.weight - day.events, rest.weight - others.events
    limits = gate.max_rate_ratio, gate.day_z
    if not counts_differ(counts[0], own.weight, counts[1], rest.weight, *limits):
        return False
    share = own.weight / rest.weight
    excess = (_dispersion(others, spread, family) - 1) * (1 + share)
    if excess < MIN_EXCESS:
        return True
    excess *= max(1.0, day.scatter.weight / others.scatter.weight / share)  # a few rows may be most
    return bool(_tail(counts[0], counts[1] * share, excess) < ndtr(-gate.day_z))


def _tail(count: float, mean: float, excess: float) -> float:
    """The chance of a count this far out, for a negative binomial of variance mean (1 + excess)."""
    if count < mean:
        return float(betainc(mean / excess, count + 1, 1 / (1 + excess)))
    return float(betainc(count, mean / excess, excess / (1 + excess)))
