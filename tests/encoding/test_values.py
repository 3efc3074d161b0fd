import datetime as dt
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.encoding.columns import find_column
from mlh_spark.encoding.values import as_labels, as_numbers
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions

PLAIN = Conventions()


def labels(values, kind=None, conventions=PLAIN):
    return as_labels(pa.array(values, kind), conventions).to_pylist()


def test_find_column():
    names = ["Click ", "a.name", "my  column", "x", "X"]
    assert [find_column(names, n) for n in ("click", "a.name", "My column", "X")] == [
        "Click ",
        "a.name",
        "my  column",
        "X",
    ]
    with pytest.raises(InputError, match=r"no column 'clik' \(did you mean 'Click '.*'a.name'"):
        find_column(names, "clik")
    with pytest.raises(InputError, match="could mean any"):
        find_column(names, "x ")


@pytest.mark.parametrize(
    ("label", "spellings"),
    [
        ("7", [7, 7.0, "7", " 7 ", "7.0", Decimal("7.00")]),
        ("0", [0, -0.0, "-0.0", Decimal("0E-8")]),
        ("100000", [100000, 1e5, "1e+05", "1.0E5"]),
        ("2.5", [2.5, "2.5", Decimal("2.50")]),
        ("true", [True, "True", "TRUE"]),
        ("2026-01-02", [dt.date(2026, 1, 2), dt.datetime(2026, 1, 2), "2026-01-02T00:00:00Z"]),
        ("2026-01-02 03:04:05", [dt.datetime(2026, 1, 2, 3, 4, 5), "2026-01-02T03:04:05.000"]),
        ("é", ["\u00e9", "e\u0301", "é\u00a0", "é".encode()]),
        (None, [None, "", "  ", float("nan")]),
    ],
)
def test_spellings_of_one_label(label, spellings):
    assert [labels([value])[0] for value in spellings] == [label] * len(spellings)


def test_different_labels_stay_different():
    texts = ["007", "7", "07.0", "1.1", "1.10", "e", "é", "E", "12e3", "NA", "None", "a:b"]
    assert labels(texts) == texts
    assert labels([2**53 + 1, None, 2**53]) == ["9007199254740993", None, "9007199254740992"]
    assert labels([2**63 - 1, 2**63 - 2]) == ["9223372036854775807", "9223372036854775806"]
    assert labels([-128, 127] * 200, pa.int8()) == ["-128", "127"] * 200


@pytest.mark.parametrize(
    "column",
    [
        pa.array([1.0, 2.0**53]),
        pa.array([2.0**24], pa.float32()),
        pa.array(["1.23457E+18"]),
        pa.array(["9007199254740992.0"]),
    ],
)
def test_floats_too_large_to_be_ids_are_refused(column):
    with pytest.raises(InputError, match=r"column 'user'.*too large"):
        as_labels(column, PLAIN, "user")


def test_chunks_may_have_different_dictionaries():
    chunks = [pa.array(part).dictionary_encode() for part in (["a", None, "7.0"], ["7", "a"])]
    found = as_labels(pa.chunked_array(chunks), PLAIN)
    assert found.to_pylist() == ["a", None, "7", "7", "a"]
    assert len(found.dictionary) == 2


@pytest.mark.parametrize("encode", [False, True])
def test_numbers_missing_and_stray(encode):
    column = pa.array([" 1.5", "-2e3", "inf", "", None, "NA", "NaN", "null", "\\N", "3+", "1,5"])
    values, missing, stray = as_numbers(column.dictionary_encode() if encode else column, PLAIN)
    np.testing.assert_equal(values, [1.5, -2000, np.inf] + [np.nan] * 8)
    assert np.flatnonzero(missing).tolist() == [3, 4, 5, 6, 7, 8]
    assert np.flatnonzero(stray).tolist() == [9, 10]


def test_conventions():
    conventions = Conventions(",", ("-999", "n/a"))
    values, missing, stray = as_numbers(pa.array(["1,5", "-999,0", "n/a", "1.234"]), conventions)
    assert (values[0], missing.tolist(), stray[3]) == (1.5, [False, True, True, False], True)
    assert as_numbers(pa.array([-999, 1]), conventions).missing.tolist() == [True, False]
    assert labels(["7,0", "2,5", "n/a"], conventions=conventions) == ["7", "2.5", None]
    assert labels([-999.0], conventions=conventions) == [None]


@given(st.lists(st.none() | st.floats(allow_nan=False), min_size=1))
def test_printed_floats_read_back_exactly(values):
    text = pa.array([None if value is None else repr(value) for value in values], pa.string())
    np.testing.assert_equal(as_numbers(text, PLAIN).values, np.array(values, float))


@given(st.lists(st.none() | st.booleans()), st.integers(0, 20))
def test_buffers_respect_slices_and_nulls(values, start):
    array = pa.array(values, pa.bool_())[start:]
    assert to_numpy(array, True).tolist() == [value is not False for value in values[start:]]
    assert to_arrow(to_numpy(array), to_numpy(array.is_valid())) == array
