"""Missing values as other tools spell them, blank keys, and labels that only look the same.

R's values are from lme4 1.1-31, by `lmer` on `read.csv(file, na.strings = c(".", ""))`.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import mlh_spark as mlh
from mlh_spark.encoding.lookalikes import irregular_forms
from mlh_spark.engines.local import frame as local_frame
from tests.fixtures.frames import slow_on_spark
from tests.support import estimates

SLEEP = "Reaction ~ Days + (1 | Subject)"
NO_NUMBER = [
    *(".", ".a", ".Z", "._", "n/a", "N/A", "n.a.", "<NA>", "NaT", "(null)", "1.#IND", "#N/A"),
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#NV", "#WERT!", "Err:502"),
]


@pytest.fixture(scope="module")
def sleep(data):
    return pd.read_csv(data / "sleepstudy.csv", dtype=str)


def with_gaps(rows, column, spellings):
    rows = rows.copy()
    rows.loc[: 3 * len(spellings) - 1 : 3, column] = spellings
    return rows


def test_a_dot_among_numeric_keys_is_missing(engine, data):
    path = data / "faults" / "dot_keys.csv"
    summary = mlh.fit(path, SLEEP, "gaussian", engine=engine).summary()
    dots = (pd.read_csv(path).Subject == ".").sum()
    assert summary["levels"][0]["nodes"] == 18
    assert [f"'Subject' has no key in {dots} rows" in note for note in summary["warnings"]] == [1]


@slow_on_spark
def test_a_dot_among_numeric_categories_is_missing(engine, data):
    path = data / "faults" / "dot_arms.csv"
    summary = mlh.fit(path, "y ~ C(arm) + (1 | g)", "gaussian", engine=engine).summary()
    assert [row["estimate"] for row in summary["fixed"][1:]] == pytest.approx(
        [0.957, -0.054], abs=1e-3
    )
    assert list(summary["references"].values()) == ["1"]


@pytest.mark.parametrize("column", ["Reaction", "Days", "Subject"])
def test_every_spelling_is_as_an_empty_cell(sleep, column):
    spellings = NO_NUMBER + ["None", "-", "?", "missing", "(blank)"] * (column == "Subject")
    spelled, empty = (
        mlh.fit(with_gaps(sleep, column, gaps), SLEEP, "gaussian")
        for gaps in (spellings, [None] * len(spellings))
    )
    assert estimates(spelled) == pytest.approx(estimates(empty))
    assert f"in {len(spellings)} rows" in spelled.summary()["warnings"][0]
    assert spelled.summary()["warnings"] == empty.summary()["warnings"]


@pytest.mark.parametrize(("label", "others"), [("#N/A", "day "), ("None", ""), ("?", "")])
def test_a_category_that_may_mean_missing_stays_with_a_warning(sleep, label, others):
    rows = with_gaps(sleep.assign(Days=others + sleep.Days), "Days", [label] * 9)
    summary = mlh.fit(rows, "Reaction ~ C(Days) + (1 | Subject)", "gaussian").summary()
    assert (summary["rows"], len(summary["fixed"])) == (180, 11)
    assert f"{label!r} in 9 rows is read as a label" in summary["warnings"][0]


@pytest.mark.parametrize("na", [[-99], -99, [-99.0, None], np.array([-99])])
def test_a_number_can_be_declared_missing(sleep, na):
    rows = with_gaps(sleep, "Days", ["-99"] * 4)
    for given in rows, rows.astype(float):
        model = mlh.fit(given, SLEEP, "gaussian", options=mlh.ReadOptions(na=na))
        assert model.summary()["rows"] == 176


@slow_on_spark
def test_blank_keys_are_counted(engine, data):
    path = data / "faults" / "blank_keys.csv"
    (warning,) = mlh.fit(path, SLEEP, "gaussian", engine=engine).summary()["warnings"]
    assert "'Subject' has no key in 18 rows" in warning and 'coarse="drop"' in warning
    dropped = mlh.fit(path, SLEEP, "gaussian", coarse="drop").summary()
    assert dropped["residual_sd"] == pytest.approx(31.5, abs=0.05)


def test_a_no_break_space_is_pointed_out(engine, data):
    formula = "cbind(clicks, shown - clicks) ~ device + price + C(date) + (1 | name)"
    model = mlh.fit(data / "faults" / "no_break_space.csv", formula, engine=engine)
    (warning,) = (note for note in model.summary()["warnings"] if "invisible" in note)
    assert "column 'name' has 2 labels" in warning and r"'Shop\xa0s" in warning


@pytest.mark.parametrize("formula", [SLEEP, "Reaction ~ Subject + (1 | Days)"])
@pytest.mark.parametrize(
    "twin",
    [
        *("é\u200b 308", "\ufeffé 308", "é  308", "é\t308", "é\u202f308", "é 3\u00ad08"),
        *("é \uff1308", "e\u0301\u3000308", "é 308\u200e"),
    ],
)
def test_lookalikes_are_found_across_tables(sleep, formula, twin, monkeypatch):
    monkeypatch.setattr(local_frame, "TABLE_ROWS", 50)
    rows = sleep.assign(Subject="é " + sleep.Subject)
    rows.loc[rows.Subject == "é 372", "Subject"] = twin
    warnings = mlh.fit(rows, formula, "gaussian").summary()["warnings"]
    assert sum("'Subject' has 2 labels" in note and "'é 308'" in note for note in warnings) == 1


def test_such_characters_alone_are_no_fault(sleep):
    rows = sleep.assign(Subject="\uff21\u00a0" + sleep.Subject)
    assert not mlh.fit(rows, SLEEP, "gaussian").summary()["warnings"]
    assert not irregular_forms(pa.chunked_array([["München", "東京", "a b", None]]))
