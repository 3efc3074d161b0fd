"""The gate's check of the hierarchy: days on which a level's keys are suddenly missing or new.

"Suddenly" is judged against the window's other days, so a level may lack its key in most rows, or
have mostly new keys, as long as it does so every day.
"""

from collections.abc import Collection, Iterator, Mapping
from datetime import date
from statistics import median
from typing import TypeVar

from mlh_spark.formula.parse import Grouping
from mlh_spark.ops.key_samples import SAMPLE_KEYS, KeyOverlap, KeySample, overlaps
from mlh_spark.ops.settings import Gate
from mlh_spark.ops.significance import counts_differ

STEADY_SHARE = 0.95  # of the rows have known keys, in a level whose keys hardly ever change
FEW_KEYS = SAMPLE_KEYS // 2  # the samples then hold all keys

T = TypeVar("T")
Samples = Mapping[date, KeySample]  # of one level, oldest first
Faults = Iterator[tuple[date, str]]


def key_faults(
    samples: Mapping[tuple[date, Grouping], KeySample], gate: Gate, learned: Collection[date] = ()
) -> list[str]:
    """The keys of the `learned` days are in the current model, so they no longer count as new.

    A level's fault is also that of the levels below it, and is reported once.
    """
    levels: dict[Grouping, dict[date, KeySample]] = {}
    for day, level in sorted(samples):
        if samples[day, level].all_rows:
            levels.setdefault(level, {})[day] = samples[day, level]
    found: dict[tuple[date, Grouping], str] = {}
    for level in sorted(levels, key=len):
        days, name = levels[level], f"level {':'.join(level)!r}"
        new = (fault for fault in _new(days, name, gate) if fault[0] not in learned)
        for day, fault in (*_missing(days, name, gate), *_merged(days, name, gate), *new):
            if not any(day == other and set(above) <= set(level) for other, above in found):
                found[day, level] = f"{day} has {fault}"
    return sorted(found.values())


def _missing(days: Samples, level: str, gate: Gate) -> Faults:
    shares = [sample.keyed_rows / sample.all_rows for sample in days.values()]
    total = sum(sample.all_rows for sample in days.values())
    for place, (day, sample) in enumerate(days.items()):
        # The earlier days count by themselves too, for a loss that has lasted half the window.
        usual = max(median(_without(shares, place) or [0]), median(shares[:place] or [0]))
        own, size = shares[place], sample.all_rows
        if own < gate.min_key_ratio * usual and _fewer(own * size, size, usual, total - size, gate):
            fault = f"missing keys: {level} is null in {1 - own:.1%} of its rows"
            yield day, f"{fault}, and usually in {1 - usual:.1%}"


def _merged(days: Samples, level: str, gate: Gate) -> Faults:
    """A placeholder such as 0 or "unknown" has taken the place of all keys."""
    counts = [len(sample.hashes) for sample in days.values()]
    sizes = [sample.keyed_rows for sample in days.values()]
    for place, day in enumerate(days):
        if counts[place] == 1 and len(days) > 1:
            expected = _expected_keys(counts, sizes, place)
            rest = sum(_without(counts, place))
            if gate.min_key_ratio * expected > 1 and _fewer(1, expected, 1, rest, gate):
                yield day, f"missing keys: {level} is the same in all of its rows"


def _new(days: Samples, level: str, gate: Gate) -> Faults:
    """Against all other days, for one odd day; against the earlier ones, for a lasting change."""
    days = {day: sample for day, sample in days.items() if sample.keyed_rows}
    if len(days) < 3:
        return
    sizes = [sample.keyed_rows for sample in days.values()]
    with_others, with_earlier = overlaps(list(days.values()))
    for place, day in enumerate(days):
        views = [(with_others, sizes, place)]
        if place > 1:  # the first day has no earlier one, so it says nothing of what is usual
            views.append((with_earlier[1 : place + 1], sizes[1 : place + 1], place - 1))
        for found, rows, own in views:
            usual = median(other.known_share for other in _without(found, own))
            share = found[own].known_share
            if share < gate.min_key_ratio * usual and _beyond_chance(found, rows, own, usual, gate):
                fault = f"new keys: {level} is new in {1 - share:.1%} of its rows"
                yield day, f"{fault}, and usually in {1 - usual:.1%}"


def _beyond_chance(
    days: list[KeyOverlap], rows: list[int], place: int, usual: float, gate: Gate
) -> bool:
    """The rows of one key come and go together, so the test counts keys.

    A few keys that are always there are too few for that test, and there the rows count. A level
    with one key a day, such as a week, has a new one now and then.
    """
    own, others = days[place], _without(days, place)
    if usual >= STEADY_SHARE and own.keys and 1 < median(day.keys for day in others) < FEW_KEYS:
        size = rows[place]
        return _fewer(own.known_share * size, size, usual, sum(rows) - size, gate)
    keys = sum(day.keys for day in others)
    rate = sum(day.known_keys for day in others) / keys
    expected = max(own.keys, _expected_keys([day.keys for day in days], rows, place))
    return _fewer(own.known_keys, expected, rate, keys, gate)


def _expected_keys(keys: list[int], rows: list[int], place: int) -> float:
    """At least how many keys a day of this size would usually have."""
    usual_rows = max(median(_without(rows, place)), 1)
    return median(_without(keys, place)) * min(1, rows[place] / usual_rows)


def _fewer(count: float, size: float, rate: float, other_size: float, gate: Gate) -> bool:
    """Whether a count is too low for a rate that was measured on `other_size`."""
    return count < rate * size and counts_differ(
        count, size, rate * other_size, other_size, 1, gate.day_z
    )


def _without(values: list[T], place: int) -> list[T]:
    return values[:place] + values[place + 1 :]
