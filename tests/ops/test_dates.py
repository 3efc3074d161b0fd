"""The date column and --as-of in their usual spellings."""

from datetime import date, datetime, timedelta

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlh_spark import InputError
from mlh_spark.encoding.frame import COUNT
from mlh_spark.engines.sources import open_frame
from mlh_spark.ops.daily_counts import read_window
from mlh_spark.ops.date_column import DateColumn
from mlh_spark.ops.dates import parse_day
from mlh_spark.ops.window import DAY

DAYS = [date(2026, 3, 11) + timedelta(n) for n in range(3)]
FORMS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%Y_%m_%d",
    "%Y-%m-%d-%H",
    "%Y-%m-%dT%H",
    "%Y年%m月%d日",
    "%d/%b/%Y:%H:%M:%S +0000",
    "%b %d, %Y at %I:%M\u202f%p",
    "%Y%m%d",
    "%Y%m%d%H",
    "%Y%m%dT%H%M%SZ",
    " %Y-%m-%d %H:%M ",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y-%m-%d %H:%M:%S+00:00",
    "%Y-%m-%d %H:%M:%S UTC",
    "%d/%m/%Y",
    "%m/%d/%Y %I:%M:%S %p",
    "%d-%m-%Y",
    "%d.%m.%Y",
    "%d.%m.%y",
    "%d %B %Y",
    "%d-%b-%y",
    "%d%b%Y",
    "%b %d, %Y",
    "%A, %B %d, %Y",
]
TIMES = [datetime(day.year, day.month, day.day, 23, 30) for day in DAYS]
SECONDS = [int((time - datetime(1970, 1, 1)).total_seconds()) for time in TIMES]


def read(values, **settings):
    """The day of each row that is in the window, and the warnings."""
    frame = open_frame(pa.table({"When": values, "row": range(len(values))}))
    with read_window(frame, DateColumn("when", **settings), DAYS, lambda _: ["row"]) as window:
        table = window.rows.collect(10**6).sort_by("row")
    assert set(table[COUNT].to_pylist()) <= {1}
    return [date.fromordinal(day) for day in table[DAY].to_pylist()], window.warnings


@pytest.mark.parametrize("form", FORMS)
def test_text(form):
    assert read([time.strftime(form) for time in TIMES]) == (DAYS, [])
    assert parse_day(TIMES[-1].strftime(form), None, "--as-of") == DAYS[-1]


@pytest.mark.parametrize(
    "values",
    [
        DAYS,
        TIMES,
        pa.array(SECONDS, pa.timestamp("s", "Asia/Tokyo")),
        SECONDS,
        [1000 * second for second in SECONDS],
        [second + 0.25 for second in SECONDS],
        [20260311, 20260312, 20260313],
        [20260311.0, 20260312.0, 20260313.0],
        ["2026-03-12T01:00:00+02:00", "2026-03-11 22:00:00.5-0500", "3/12/2026 9:00 PM -05"],
    ],
)
def test_types_and_zones(values):
    order = "mdy" if "PM" in str(values[-1]) else None
    assert read(values, order=order) == (DAYS, [])


def test_ambiguous_days_need_an_order_or_a_witness():
    values = ["11/03/2026", "12/03/2026"]
    with pytest.raises(InputError, match=r"ambiguous: .*2026-11-03.*date_order="):
        read(values)
    assert read(values, order="dmy")[0] == DAYS[:2]
    assert read([*values, "25/12/2020"])[0] == DAYS[:2]
    with pytest.raises(InputError, match="another order"):
        read(["13/03/2026", "03/14/2026"])
    with pytest.raises(InputError, match="ambiguous"):
        parse_day("03/04/2026", None, "--as-of")
    assert parse_day("03/04/2026", "mdy", "--as-of") == date(2026, 3, 4)
    assert parse_day("2026-03-04T00:00:00+09:00", None, "--as-of") == date(2026, 3, 4)


def test_missing_and_impossible_dates():
    values = ["2026-03-11", None, "NA", "2026-02-30"]
    with pytest.raises(InputError, match="no date in 1 row, for example '2026-02-30'"):
        read(values)
    days, warnings = read(values, bad_rows="drop")
    assert days == DAYS[:1] and "a missing value in 2 rows" in warnings[1]
    assert read([DAYS[0], None])[0] == DAYS[:1]


@pytest.mark.parametrize("form", ["%Y%m%d", "%d.%m.%Y", "%Y-%m-%d 00%%3A00%%3A00"])
def test_folders(form, shop):
    for day in range(1, 10):
        shop.file(day).parent.rename(shop.logs / f"date={date(2026, 3, day):{form}}")
    assert [day["rows"] for day in shop.retrain(5)["window"]["days"]] == [1500] * 4


@given(st.text("0123456789-/.: TZ+janmr", max_size=14))
def test_any_text_is_a_day_or_a_clear_error(text):
    try:
        assert parse_day(text, None, "--as-of").year >= 1900
    except InputError as error:
        assert str(error).startswith("as_of= has")
