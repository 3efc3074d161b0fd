"""Days from dates and times in their usual spellings.

Times of day are taken off with array operations. Only the distinct dates that remain are parsed.
"""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy
from mlh_spark.encoding.values import NO_NUMBER, Column, matches, read_labels
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions

ORDERS = ("dmy", "mdy", "ymd")
NO_DAY = 0  # days are numbered as by `date.toordinal`, from 1
SPELLINGS = "write dates as 2026-01-31, 20260131, 31/01/2026 or 31 Jan 2026"

_EPOCH = "1970-01-01"
_UNIX_TIME = r"^1\d{9}(\d{3}){0,3}(\.\d+)?$"  # seconds to nanoseconds, from 2001 to 2033
_CLOCK = (
    r"(?i)(?:[T_:]|,?\s+(?:at\s+)?)(?P<hour>\d\d?):(?P<minute>\d\d)(?::\d\d(?:[.,]\d+)?)?"
    "[\\s\u00a0\u202f]*(?P<half>[ap]m)?"
    r"\s*(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?$"
)
_ZONE = r":\d\d\D*[+-]\d\d:?(\d\d)?$|\.\d+ ?[+-]\d\d:?(\d\d)?$"
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_WEEKDAY = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* "
_DAY, _YEAR, _GAP = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<y>\d{4}|\d\d)", r"[-/.,_ ]+"
_HOUR = r"(?:[-/_ t](?:[01]\d|2[0-3]))?"  # as hourly folders are named
_PLAIN = (
    rf"(?P<y>\d{{4}}){_GAP}(?P<m>\d\d?|[a-z]+){_GAP}{_DAY}\.?{_HOUR}",
    r"(?P<y>\d{4})[年년] ?(?P<m>\d\d?)[月월] ?(?P<d>\d\d?)[日일]",
    r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(?:t?(?:\d\d){1,3}z?)?",
    rf"{_DAY}[-/., ]*(?P<m>[a-z]+)[-/., ]*{_YEAR}",
    rf"(?P<m>[a-z]+){_GAP}{_DAY}{_GAP}{_YEAR}",
)
_THREE_NUMBERS = r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d)"


class Dated(NamedTuple):
    """A column as dates without their times."""

    texts: list[str]  # distinct
    codes: np.ndarray  # (n,) places in `texts`; -1 where missing
    shift: np.ndarray  # (n,) days to add to the date that the text spells

    @staticmethod
    def of(column: Column, conventions: Conventions) -> "Dated":
        if pa.types.is_timestamp(column.type):
            column = column.cast(pa.timestamp(column.type.unit))  # in UTC, if it has a zone
        if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
            days = column.cast(pa.date32()).cast(pa.int32())
            days = days.combine_chunks() if isinstance(days, pa.ChunkedArray) else days
            return Dated([_EPOCH], np.where(to_numpy(days.is_valid()), 0, -1), to_numpy(days))
        labels = read_labels(column, conventions)
        labels = labels.without(matches(labels.dictionary, NO_NUMBER))
        texts, shift = _without_times(labels.dictionary)
        distinct = texts.dictionary_encode()
        codes = np.append(to_numpy(distinct.indices), -1)[labels.codes]
        return Dated(distinct.dictionary.to_pylist(), codes, np.append(shift, 0)[labels.codes])

    def days(self, order: str) -> np.ndarray:
        """Each row's day; `NO_DAY` where it is missing or no date."""
        parsed = [readings(text).get(order, NO_DAY) for text in self.texts]
        days = np.array([*parsed, NO_DAY])[self.codes]
        return np.where(days == NO_DAY, NO_DAY, days + self.shift).astype(np.int32)


def readings(text: str) -> dict[str, int]:
    """The day that a text spells under each order of its parts that makes it a date."""
    text = re.sub(_WEEKDAY, "", text.strip().lower())
    spelled: dict[str, dict[str, str]] = {}
    if numbers := re.fullmatch(_THREE_NUMBERS, text):
        spelled = {order: dict(zip(order, numbers.groups(), strict=True)) for order in ORDERS}
    elif plain := next(filter(None, (re.fullmatch(form, text) for form in _PLAIN)), None):
        spelled = dict.fromkeys(ORDERS, plain.groupdict())
    found = {}
    for order, parts in spelled.items():
        year = "20" * (len(parts["y"]) == 2) + parts["y"]
        with suppress(ValueError):
            day = date(int(year), int(_MONTHS.get(parts["m"], parts["m"])), int(parts["d"]))
            if day.year >= 1900:
                found[order] = day.toordinal()
    return found


def choose_order(texts: Collection[str], given: str | None, subject: str) -> str:
    """The one order in which all these dates are written. With dots, the day comes first."""
    spelled = {text: readings(text) for text in sorted(texts)}
    orders = [given] if given else list(ORDERS)
    evidence = f"date_order is {given!r}"
    for text, days in spelled.items():
        possible = [order for order in orders if order in days]
        if not possible:
            raise InputError(f"{subject} has {text!r}, which is in another order: {evidence}")
        if possible != orders:
            orders, evidence = possible, f"it also has {text!r}"
    for text, days in spelled.items():
        meanings = {days[order]: order for order in reversed(orders)}
        if len(meanings) > 1 and not ("." in text and "dmy" in orders):
            choices = " or ".join(f"{date.fromordinal(d)} ({o})" for d, o in meanings.items())
            raise InputError(
                f"{subject} has {text!r}, in which day and month are ambiguous: {choices}; "
                "say which with --date-order, or write dates as 2026-01-31"
            )
    return orders[0]


def parse_day(text: str, order: str | None, subject: str) -> date:
    """A day that the user typed. A time of day after it is passed over."""
    written = re.sub(_CLOCK, "", text.strip())
    if not (days := readings(written)):
        raise InputError(f"{subject} has {text!r}, which is not a date; {SPELLINGS}")
    return date.fromordinal(days[choose_order([written], order, subject)])


def _without_times(texts: pa.Array) -> tuple[pa.Array, np.ndarray]:
    shift = np.zeros(len(texts), np.int64)
    if (zoned := matches(texts, _ZONE) & matches(texts, _CLOCK)).any():
        shift[zoned] = _days_to_utc(texts.filter(to_arrow(zoned)))
    if (unix := matches(texts, _UNIX_TIME)).any():
        seconds = pc.utf8_slice_codeunits(texts.filter(to_arrow(unix)), 0, 10)
        shift[unix] = to_numpy(seconds.cast(pa.int64())) // 86400
        texts = pc.if_else(to_arrow(unix), strings([_EPOCH])[0], texts)
    return pc.replace_substring_regex(texts, _CLOCK, ""), shift


def _days_to_utc(texts: pa.Array) -> np.ndarray:
    clock = pc.extract_regex(texts, _CLOCK)
    hour, minute, hours, minutes = (
        to_numpy(pc.utf8_lpad(clock.field(name), 1, "0").cast(pa.int32()))
        for name in ("hour", "minute", "hours", "minutes")
    )
    half = clock.field("half")
    hour = np.where(matches(half, "."), hour % 12 + 12 * matches(half, "[pP]"), hour)
    ahead = np.where(matches(clock.field("sign"), "-"), -1, 1) * (60 * hours + minutes)
    return (60 * hour + minute - ahead) // 1440
