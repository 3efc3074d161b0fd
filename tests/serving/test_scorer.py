"""The scorer's options, errors and use from several threads."""

import datetime as dt
import logging
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlh_spark as mlh
from mlh_spark import InputError
from mlh_spark.arrays.buffers import strings
from mlh_spark.encoding.values import read_labels
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.io.options import Conventions
from mlh_spark.model.scoring import NodeFinder
from mlh_spark.serving.posterior_table import PosteriorTable
from mlh_spark.serving.readers import is_plain_label
from tests.serving.rows import PAGES, SITES, assert_same, frame_of

ROW = {"site": "7", "page": "b", "position": 1, "x": 0.5, "device": "phone", "hours": 2}


@settings(max_examples=40)
@given(st.lists(st.text("0123456789.,-+:eETZ ", max_size=8) | st.text(max_size=7), min_size=40))
def test_the_rules_leave_a_plain_label_as_it_is(texts):
    texts += ["True", "FALSE", "1e+05", "7.0", "7,0", "2024-05-06 00:00:00", "u7", "163.com", "-0"]
    plain = [text for text in texts if is_plain_label(text, numeric=False)]
    assert {"u7", "163.com"} <= set(plain)
    for decimal in ".,":
        assert read_labels(strings(plain), Conventions(decimal)).array().to_pylist() == plain


@pytest.mark.parametrize(
    "site",
    [
        *(np.int64(7), np.float32(1.5), np.str_("a"), Decimal("7.00"), np.True_, 1, b"a", 2**70),
        *(dt.date(2024, 5, 6), pd.Timestamp("2024-05-06 02:00+02:00"), pd.NA, pd.NaT),
    ],
    ids=repr,
)
def test_typed_keys(fitted_model, site):
    model, row = fitted_model("intercepts"), ROW | {"site": site}
    scorer = model.scorer()
    scorer.score(ROW | {"site": True})  # which must not be taken for 1 later
    assert_same([scorer.score(row)], model.predict(frame_of([row])))


def test_durations_are_read_as_at_the_fit(train):
    rows = train.assign(age=pd.to_timedelta(train.hours, "h"))
    model = mlh.fit(rows, "y ~ age + x + (1 | site)", "gaussian")
    scorer, row = model.scorer(), {"site": "s1", "x": 1.0, "age": dt.timedelta(hours=3)}
    expected = model.predict(pd.DataFrame([row]))
    for age in (row["age"], pd.Timedelta(hours=3), "0 days 03:00:00"):
        assert_same([scorer.score(row | {"age": age})], expected)
    for wrong in ({"age": 3.0}, {"x": row["age"]}):
        with pytest.raises(InputError, match="durations"):
            scorer.score(row | wrong)


@pytest.mark.parametrize(
    "wrong",
    [
        {"x": "wide"},
        {"x": np.inf},
        {"x": 10**400},
        {"hours": -1},
        {"position": 9},
        {"site": 1e17},
        {"site": [1]},
    ],
    ids=lambda wrong: str(wrong)[:20],
)
def test_an_error_is_predicts(fitted_model, wrong):
    model, row = fitted_model("counts"), ROW | wrong
    with pytest.raises(InputError) as expected:
        model.predict(frame_of([row]))
    scorer = model.scorer()
    for call in (lambda: scorer.score(row), lambda: scorer.score_many([ROW] * 99 + [row])):
        with pytest.raises(InputError) as found:
            call()
        assert str(found.value) == str(expected.value)


def test_columns_are_found_as_predict_finds_them(fitted_model):
    scorer = fitted_model("intercepts").scorer()
    assert scorer.columns == ["site", "page", "position"]
    shouted = {name.upper(): value for name, value in ROW.items()}
    assert scorer.score_many([shouted] * 99) == [scorer.score(ROW)] * 99
    assert scorer.score(pd.Series(ROW)) == scorer.score(ROW)
    with pytest.raises(InputError, match=r"no column 'page' \(did you mean 'pages'"):
        scorer.score({"site": "a", "pages": "b", "position": 1})
    for wrong in (["a", "b", 1], "site", None):
        with pytest.raises(InputError, match="a row is a dict"):
            scorer.score(wrong)
    with pytest.raises(InputError, match="takes a list of dicts"):
        scorer.score_many(pd.DataFrame([ROW]))
    assert scorer.score_many([]) == []


def test_it_takes_predicts_keywords(fitted_model):
    model, options = fitted_model("slopes"), mlh.ReadOptions(decimal=",", na=["a", "-1", "x1"])
    keywords = {"set": {"Position": "2"}, "level": 0.5, "options": options}
    scorer = model.scorer(**keywords)
    rows = [ROW | {"site": s, "x": x} for s in ("a", "1,5", "x1", -1) for x in ("0,5", -1.0, 2)] * 9
    expected = model.predict(frame_of(rows), **keywords)
    assert set(expected.depth) == {0, 2} and 0 < expected.prediction.count() < len(rows)
    assert_same(scorer.score_many(rows), expected)
    assert_same(list(map(pickle.loads(pickle.dumps(scorer)).score, rows)), expected)


def test_threads_share_a_scorer_and_its_count(fitted_model, caplog):
    model = fitted_model("slopes")
    rows = [ROW | {"site": f"{n % 20}.0", "position": n % 4 + 1, "x": n / 100} for n in range(200)]
    expected, scorer = (
        model.predict(frame_of(rows), unseen="average"),
        model.scorer(unseen="average"),
    )
    caplog.clear()

    def work(number):
        return scorer.score_many(rows) if number % 2 else list(map(scorer.score, rows))

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with caplog.at_level(logging.WARNING, "mlh_spark"), ThreadPoolExecutor(8) as threads:
            results = list(threads.map(work, range(16)))
    finally:
        sys.setswitchinterval(interval)
    for scores in results:
        assert_same(scores, expected)
    assert scorer.unseen_rows == 16 * 50
    assert len(caplog.messages) == 1 and "'position'" in caplog.text


def test_it_loads_neither_spark_nor_pandas(fitted_model, tmp_path):
    fitted_model("slopes").save(tmp_path / "m")
    code = (
        f"import sys, mlh_spark as mlh; print(mlh.load('m').scorer().score({ROW}).depth,"
        "{'pyspark', 'pandas', 'onnx'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "2 set()\n", done.stderr


@pytest.mark.parametrize("name", ["large factor", "large factor, a slope"])
def test_short_sensitivities_stay_short(fitted_model, runtime, name):
    fitted, nodes = fitted_model(name).fitted, fitted_model(name).nodes.table()
    cut = [row[:2] if n % 5 else row for n, row in enumerate(nodes["sensitivity"].to_pylist())]
    nodes = nodes.set_column(nodes.column_names.index("sensitivity"), "sensitivity", pa.array(cut))
    table = PosteriorTable.of(fitted, NodeFinder(nodes, fitted))
    assert (table.rows.shape[1], len(table.tails)) == (4, 1 + sum(len(row) > 2 for row in cut))

    model = mlh.Model(NodeStore(fitted, LocalFrame.of(nodes), None))
    rows = [ROW | {"site": site, "page": page, "user": 3} for site in SITES for page in [*PAGES, 0]]
    expected = model.predict(frame_of(rows))
    assert_same(list(map(model.scorer().score, rows)), expected, 1e-9)
    assert_same(runtime(model)(frame_of(rows)), expected)
