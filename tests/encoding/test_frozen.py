"""A frozen encoding at predict and on disk, and what must not change it."""

import json
import pickle
from dataclasses import replace
from functools import reduce

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mlh_spark.encoding.prepare import Encoding, Specification, needed_columns, prepare
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions

PLAIN = Conventions()
MESSY = Specification(
    "y ~ x * f + C(k) + I(2 * x) + (1 | b) + (x || a)", "binomial", positive="1", bad_rows="drop"
)


@pytest.fixture
def messy(columns):
    """Each row twice, with missing and impossible values and a gap."""
    columns["k"] = [1.0, 2.0, 10.0, None] * 15
    columns["y"][:2] = [3, 2]
    columns["x"][4], columns["f"][4], columns["f"][5], columns["a"][6] = None, "lost", "NA", None
    return pa.table({name: values * 2 for name, values in columns.items()})


def assert_same(first, second):
    assert first.encoding.to_json() == second.encoding.to_json()
    assert (first.rows, first.warnings) == (second.rows, second.warnings)
    for name in ("response_mean", "fixed_qr", "random_qr"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=1e-10)


def prepare_frame(frame, spec):
    return prepare(frame.tally(needed_columns(spec, frame.schema)), spec)


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 1000), cut=st.integers(15, 120), as_text=st.booleans())
def test_order_partitioning_and_types_do_not_matter(messy, monkeypatch, seed, cut, as_text):
    monkeypatch.undo()
    expected = prepare_frame(LocalFrame.of(messy), MESSY)
    table = messy.take(np.random.default_rng(seed).permutation(len(messy)))
    if as_text:
        table = table.cast(pa.schema([(name, pa.string()) for name in table.column_names]))
    monkeypatch.setattr("mlh_spark.engines.local.frame.TABLE_ROWS", cut)
    assert_same(prepare_frame(LocalFrame.of(table), MESSY), expected)


@pytest.mark.parametrize(
    "spec",
    [
        replace(MESSY, formula="y ~ x + C(k) + I(2 * x) + (x || a/b)"),
        pytest.param(MESSY, marks=pytest.mark.slow),  # with the passes that find the nesting
    ],
)
def test_both_engines_prepare_the_same(spark, messy, spec):
    from mlh_spark.engines.spark.frame import SparkFrame

    rows = [tuple(row.values()) for row in messy.to_pylist()]
    schema = "y long, x double, z double, f string, a string, b string, k double"
    frame = SparkFrame(spark.createDataFrame(rows, schema).repartition(2))
    assert_same(prepare_frame(frame, spec), prepare_frame(LocalFrame.of(messy), spec))


def test_rows_counts_and_weights_are_one_thing(prepared):
    cells = {"f": list("uvuv"), "a": list("aabb"), "hit": [1, 2, 0, 3], "n": [4, 2, 3, 5]}
    keys = {name: cells[name] * 2 for name in "fa"}
    weighted = keys | {"y": [1] * 4 + [0] * 4, "w": [1, 2, 0, 3, 3, 0, 3, 2]}
    rows = {name: np.repeat(values, weighted["w"]) for name, values in weighted.items()}
    expected = prepared(rows, "y ~ f + (1 | a)")
    for result in (
        prepared(weighted, "y ~ f + (1 | a)", weights="w"),
        prepared(cells, "hit ~ f + (1 | a)", trials="n"),
        prepared(cells, "cbind(hit, n - hit) ~ f + (1 | a)"),
        prepared(cells, "hit / n ~ f + (1 | a)", weights="n"),
    ):
        assert result.response_mean == pytest.approx(6 / 14)
        np.testing.assert_allclose(result.fixed_qr, expected.fixed_qr)


@pytest.fixture
def counts(prepared, columns):
    columns |= {"e": [1, 2] * 30, "dose": [0.5, 1.0] * 30, "b": [7, 8, 9, 10] * 15}
    return prepared(columns, "y ~ x + f + C(dose) + offset(log(e)) + (1 | b)", "poisson").encoding


NEW = {
    " X": ["2", "NA", "oops", "3", "4", "bad"],
    "f": ["w", "u", "u", "new", "v", "u"],
    "dose": ["0.50", "1", "1", "1", "1.0", "1"],
    "e": [2, 1, 1, 1, 0, 1],
    "b": [7.0, 8.0, 9.0, 9.0, None, 9.0],
}


def test_predictors_mark_each_row(counts):
    table = pa.table(NEW)
    assert sorted(counts.predictor_columns(table.schema)) == sorted(NEW)
    design, usable, impossible, *_ = counts.predictors(table, PLAIN, "drop")
    assert np.flatnonzero(usable).tolist() == [0, 4]
    assert np.flatnonzero(impossible).tolist() == [2, 3, 5]
    assert design.fixed[design.pattern[usable]].tolist() == [[1, 2, 0, 1, 0], [1, 4, 1, 0, 1]]
    assert np.exp(design.offset[design.pattern[usable]]).tolist() == [2, 0]
    assert np.isfinite(design.fixed).all()
    assert design.keys[0][0].to_pylist() == ["7", "8", "9", "9", None, "9"]
    with pytest.raises(InputError, match=r"'f' has a category .* 'new'.*'x' has text .* 2 rows"):
        counts.predictors(table, PLAIN)
    with pytest.raises(InputError, match="no column 'e'"):
        counts.predictors(table.drop_columns("e"), PLAIN, "drop")


def test_one_column_never_stands_in_for_two(prepared, columns):
    encoding = prepared(columns | {"X": columns["z"]}, "y ~ x + X + (1 | a)").encoding
    with pytest.raises(InputError, match="'x' and 'X', but there is only 'x'"):
        encoding.predictor_columns(pa.table(columns).schema)


def test_a_row_is_read_as_it_would_be_alone(counts):
    table = pa.table(NEW)
    whole = counts.predictors(table, PLAIN, "drop")
    alone = [counts.predictors(table.slice(row, 1), PLAIN, "drop") for row in range(7)]
    for row, one in enumerate(alone[:-1]):
        assert (one.usable[0], one.impossible[0]) == (whole.usable[row], whole.impossible[row])
        np.testing.assert_equal(one.design.fixed[0], whole.design.fixed[whole.design.pattern[row]])
    assert alone[-1].design.fixed.shape == (0, 5)
    assert reduce(RowProblems.merge, [one.problems for one in alone]) == whole.problems


def test_an_encoding_survives_json_and_pickle(messy):
    encoding = prepare_frame(LocalFrame.of(messy), MESSY).encoding
    assert Encoding.from_json(json.loads(json.dumps(encoding.to_json()))) == encoding
    assert pickle.loads(pickle.dumps(encoding)) == encoding


STORED = {
    "formula": "y ~ C(f, ref='v') + x + z + (1 | b) + (x | a)",
    "family": "binomial",
    "trials": None,
    "weights": None,
    "precision": None,
    "positive": "hit",
    "coarse": "keep",
    "bad_rows": "fail",
    "constants": {},
    "durations": None,
    "trees": [[["a"], ["b"]]],
    "factors": {'C(f, ref="v")': {"labels": ["v", "u"], "numeric": False}},
    "outcomes": {"positive": "hit", "negative": "miss"},
    "numeric_keys": [],
    "dropped": [3],
    "fixed_names": ["Intercept", "f[u]", "x"],
    "random_names": ["Intercept", "x"],
    "key_columns": ["a", "b"],
    "levels": [
        {"name": "a", "width": 1, "blocks": [[0, 1]], "tree": 0},
        {"name": "b", "width": 2, "blocks": [[0]], "tree": 0},
    ],
}


def test_the_stored_format_keeps_its_meaning():
    table = pa.table({"y": ["hit"], "f": ["u"], "x": [3], "z": [9], "a": [1], "b": [2]})
    found = Encoding.from_json(STORED).observe(table, PLAIN)
    assert (found.design.fixed.tolist(), found.response.tolist()) == ([[1, 1, 3]], [1])


@pytest.mark.parametrize("key", STORED)
def test_a_damaged_encoding_is_refused(key):
    without = {name: value for name, value in STORED.items() if name != key}
    for damaged in (without, *(STORED | {key: junk} for junk in (5, [[]], {"k": 1}))):
        with pytest.raises(InputError, match="damaged"):
            Encoding.from_json(damaged)
