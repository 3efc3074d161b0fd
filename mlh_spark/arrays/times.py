"""Durations and times, in forms that do not depend on the unit in which they are stored."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy

DAY_SECONDS = 86_400
TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}

_DURATION = (  # as pandas and `duration_text` spell one
    r"^\s*(?P<days>-?\d{1,9}) days?,?"
    r"(?: \+?(?P<hours>\d\d?):(?P<minutes>\d\d):(?P<seconds>\d\d)(?:\.(?P<fraction>\d{1,9}))?)?\s*$"
)


def in_days(durations: pa.Array) -> pa.Array:
    """Durations as floats. Equal durations give equal floats, whatever their units."""
    days, rest = _days_and_ticks(durations)
    fraction = rest / (DAY_SECONDS * TICKS_A_SECOND[durations.type.unit])
    return to_arrow(days + fraction, to_numpy(durations.is_valid()))


def duration_text(durations: pa.Array) -> pa.Array:
    """Durations as `7 days 01:30:00`, which pandas and `spelled_days` read."""
    days, rest = _days_and_ticks(durations)
    nanoseconds = rest * (TICKS_A_SECOND["ns"] // TICKS_A_SECOND[durations.type.unit])
    clock = time_text(to_arrow(nanoseconds, to_numpy(durations.is_valid())).view(pa.time64("ns")))
    between = strings([" days ", " days +"]).take(to_arrow((days < 0).astype(np.int8)))
    return pc.binary_join_element_wise(to_arrow(days).cast(pa.string()), clock, between)


def spelled_days(text: pa.Array) -> np.ndarray:
    """The days in each text that spells a duration; NaN for any other."""
    parts = pc.extract_regex(text, _DURATION)
    spelled = to_numpy(parts.is_valid())
    *whole, fraction = parts.filter(to_arrow(spelled)).flatten()
    days, hours, minutes, seconds, nanoseconds = (
        to_numpy(digits.cast(pa.int64()))
        for digits in (*(pc.utf8_lpad(p, 1, "0") for p in whole), pc.utf8_rpad(fraction, 9, "0"))
    )
    rest = ((hours * 60 + minutes) * 60 + seconds) * TICKS_A_SECOND["ns"] + nanoseconds
    values = np.full(len(text), np.nan)
    values[spelled] = days + rest / (DAY_SECONDS * TICKS_A_SECOND["ns"])
    return values


def time_text(times: pa.Array) -> pa.Array:
    """Times of day as `01:30:00`, with only as many decimals as they need."""
    return pc.replace_substring_regex(times.cast(pa.string()), r"\.0+$|(\.\d*[1-9])0+$", r"\1")


def _days_and_ticks(durations: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    ticks = to_numpy(durations.view(pa.int64()))
    return np.divmod(ticks, DAY_SECONDS * TICKS_A_SECOND[durations.type.unit])
