"""What each day of a window holds: its volume, its mean response, its keys and a digest."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.core.families import FAMILIES
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.encoding.row_statistics import ResponseMoments
from mlh_spark.formula.constants import curve_calls
from mlh_spark.formula.parse import Grouping
from mlh_spark.formula.syntax import refuse
from mlh_spark.io.options import Conventions
from mlh_spark.ops.fingerprint import row_digests
from mlh_spark.ops.key_samples import KeySample, level_hashes
from mlh_spark.ops.window import day_numbers

_NO_MOMENTS = ResponseMoments()


@dataclass(frozen=True)
class Day:
    rows: int = 0  # usable input rows
    volume: float = 0.0  # their trials, with weights
    response: ResponseMoments = _NO_MOMENTS  # per trial or exposure; less an offset
    digest: int = 0  # of all rows; it does not depend on their order, files or types
    scatter: ResponseMoments = _NO_MOMENTS  # the response, by each row's squared size

    @property
    def events(self) -> float:
        return self.response.weight * self.response.mean

    def merge(self, other: "Day") -> "Day":
        return Day(
            self.rows + other.rows,
            self.volume + other.volume,
            self.response.merge(other.response),
            (self.digest + other.digest) % 2**64,
            self.scatter.merge(other.scatter),
        )


def pooled(days: Iterable[Day]) -> Day:
    return reduce(Day.merge, days, Day())


class DailyStatistics(NamedTuple):
    days: dict[date, Day]
    problems: RowProblems
    keys: dict[tuple[date, Grouping], KeySample]

    def merge(self, other: "DailyStatistics") -> "DailyStatistics":
        days = {key: self.day(key).merge(other.day(key)) for key in {*self.days, *other.days}}
        both = self.keys.keys() & other.keys.keys()
        keys = self.keys | other.keys | {key: self.keys[key].merge(other.keys[key]) for key in both}
        return DailyStatistics(days, self.problems.merge(other.problems), keys)

    def day(self, key: date) -> Day:
        return self.days.get(key, Day())


NO_DAYS = DailyStatistics({}, RowProblems(), {})


def profile_days(rows: Frame, encoding: Encoding) -> DailyStatistics:
    for part in (*encoding.spec.parsed.response, *encoding.spec.parsed.offsets):
        for call in curve_calls(part.node):  # days and versions are compared in its units
            refuse(call, "it would change with each run's rows; write the numbers out")
    profile = (
        rows.fold(partial(_profile, encoding, rows.conventions), DailyStatistics.merge) or NO_DAYS
    )
    profile.problems.check(encoding.spec.bad_rows)
    return profile


def _profile(encoding: Encoding, conventions: Conventions, table: pa.Table) -> DailyStatistics:
    validator, keys, patterns, (response, trials, weight) = encoding.read(table, conventions)
    offset = patterns.offset[patterns.index]
    digests = row_digests(validator, encoding.spec.observed_names)
    levels = encoding.spec.parsed.groupings
    hashed = dict(zip(levels, level_hashes(keys, levels), strict=True))
    family = FAMILIES[encoding.family]
    numbers, days, samples = day_numbers(table), {}, {}
    for number in np.unique(numbers):
        of_day = numbers == number
        used = np.flatnonzero(of_day & validator.usable)
        total, size = response[used], trials[used]
        if family.support == "count":
            size = np.exp(offset[used])
        elif family.link_name == "log":
            total = total / np.exp(offset[used])
        elif family.link_name == "identity":
            total = total - offset[used]
        day, counts = date.fromordinal(number), validator.count[used]
        for level, (hashes, keyed) in hashed.items():
            samples[day, level] = KeySample.of(hashes[used], keyed[used], counts)
        days[day] = Day(
            rows=int(counts.sum()),
            volume=float(weight[used] @ trials[used]),
            response=ResponseMoments.of(total / size, weight[used] * size),
            digest=int(digests[of_day].sum()),
            scatter=ResponseMoments.of(total / size, weight[used] * size**2),
        )
    return DailyStatistics(days, validator.problems, samples)
