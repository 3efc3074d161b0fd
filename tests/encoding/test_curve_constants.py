"""Curves against R. `tests/data/curves.R` holds the calls that made `curves.json`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.encoding.curve_constants import freeze_curves
from mlh_spark.encoding.profiling import first_encoding
from mlh_spark.encoding.specification import Specification
from mlh_spark.engines.sources import open_frame
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions
from tests.support import as_table, estimates, ragged

R = json.loads((Path(__file__).parents[1] / "data" / "curves.json").read_text())
ROWS = pd.DataFrame(R["rows"]).assign(y=np.arange(12.0), g=list("abc") * 4)


def frozen(rows, terms, **options):
    frame = open_frame(rows)
    spec = Specification(f"y ~ {terms} + (1 | g)", "gaussian", **options)
    return freeze_curves(frame, first_encoding(frame, spec)[0])


def columns(encoding, rows):
    design = encoding.predictors(as_table(rows.assign(g="a")), Conventions()).design
    return design.fixed[design.pattern, 1:].T


@pytest.mark.parametrize("term", R["columns"])
def test_a_curve_equals_rs_at_the_training_rows_and_at_new_ones(term):
    encoding, rows = frozen(ROWS, term), pd.concat([ROWS, pd.DataFrame(R["new"])])
    np.testing.assert_allclose(columns(encoding, rows), R["columns"][term], 1e-9, 1e-11)
    for variable in encoding.spec.parsed.variables:
        if curve := variable.curve:
            one_by_one = np.transpose([curve.at(x) for x in rows["x"]])
            np.testing.assert_allclose(one_by_one, curve.columns(rows["x"].to_numpy()), 1e-13)


def test_columns_are_numbered_from_one():
    names = frozen(ROWS, "poly(x, 2) + ns(tied, df=1) + scale(x)").fixed_names
    assert names == ["Intercept", "poly(x, 2)[1]", "poly(x, 2)[2]", "ns(tied, df=1)", "scale(x)"]


ALL = "scale(x) + poly(x, 3) + ns(x, 4) + bs(x, 5)"


def test_whole_weights_count_as_rows_and_fractions_as_one_row():
    weights = np.array([0, 1, 2, 3] * 3)
    repeated = frozen(ROWS.loc[ROWS.index.repeat(weights)], ALL)
    weighted = frozen(ROWS.assign(w=weights), ALL, weights="w")
    np.testing.assert_allclose(columns(weighted, ROWS), columns(repeated, ROWS), atol=1e-12)
    shares = frozen(ROWS.assign(w=(weights + 1) / 30), ALL, weights="w")
    np.testing.assert_allclose(columns(shares, ROWS), columns(frozen(ROWS, ALL), ROWS), atol=1e-12)


def test_as_in_r_a_row_counts_wherever_the_argument_is_known():
    rows = pd.concat([ROWS.assign(y=ROWS["y"].where(ROWS["x"] < 9)), ROWS[:2].assign(x=np.nan)])
    np.testing.assert_allclose(
        columns(frozen(rows, ALL), ROWS), columns(frozen(ROWS, ALL), ROWS), atol=1e-12
    )


def test_curves_do_not_depend_on_the_covariates_origin_or_units():
    moved = ROWS.assign(x=1.7e9 + 86400 * ROWS["x"])
    np.testing.assert_allclose(
        columns(frozen(moved, ALL), moved), columns(frozen(ROWS, ALL), ROWS), atol=1e-10
    )


def test_scale_works_inside_arithmetic_and_inside_another_curve():
    z = np.array(R["columns"]["scale(x)"][0][:12])
    found = columns(frozen(ROWS, "log(scale(x) + 1.2) + poly(scale(x), 2, raw=TRUE)"), ROWS)
    np.testing.assert_allclose(found, [np.log(z + 1.2), z, z**2], 1e-10)


def test_pi_is_a_column_where_the_training_rows_have_one():
    rows = ROWS.assign(pi=2.0)
    np.testing.assert_allclose(columns(frozen(rows, "I(pi * x)"), rows), [2 * ROWS["x"]])
    np.testing.assert_allclose(columns(frozen(ROWS, "I(pi * x)"), rows), [np.pi * ROWS["x"]])
    with pytest.raises(InputError, match="there is no column 'pi'"):
        frozen(ROWS, "pi")


def test_labels_are_compared_as_the_column_reads_them():
    rows = ROWS[:4].assign(f=["a", "b", "é", None], k=[1.0, 2.0, 1.0, 3.0], flag=[True, False] * 2)
    terms = """I(f == "a") + I('b' != f) + I(x * (f %in% c("b", "e\u0301"))) + I(k == "1")"""
    encoding = frozen(rows, terms + ' + I(flag == "TRUE")')
    expected = [[1, 0, 0], [1, 0, 1], [0, 2.1, 2.1], [1, 0, 1], [1, 0, 1]]
    np.testing.assert_allclose(columns(encoding, rows)[:, :3], expected)
    assert encoding.predictors(as_table(rows), Conventions()).usable.tolist() == [1, 1, 1, 0]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("poly(tied, 6)", "too few distinct values for a degree above 5"),
        ("poly(x, 0)", "degree is a whole number from 1 to 25"),
        ("poly(x, 2.5)", "degree is a whole number"),
        ("poly(x, tied, degree=2)", "one covariate"),
        ("bs(x, 2)", "df is a whole number from 3"),
        ("bs(x, 1e9)", "df is a whole number from 3 to 1,000"),
        ("ns(x, 600):ns(tied, 600)", "more than 1,000 design columns"),
        ("ns(x, 5, knots=c(3))", "give df or knots"),
        ("ns(x, knots=c(99))", "outside the boundary, which is 0.3 to 21.5"),
        ("ns(x, 3, Boundary.knots=c(50, 60))", "no row lies inside"),
        ("ns(x, knots=tied)", "plain numbers"),
        ("ns(x, size=3)", "takes one covariate, then df"),
        ("scale(0 * x)", r"constant \(0\)"),
        ("scale(3)", "names no column"),
        ("scale(g)", "text in place of a number"),
        ("log(poly(x, 2))", "a term of its own"),
        ("offset(ns(x, 2))", "a term of its own"),
        ('I(g < "b")', "compare a column with text"),
        ('I(g == "")', "a missing value"),
    ],
)
def test_what_has_no_meaning_is_refused(terms, message):
    with pytest.raises(InputError, match=message):
        mlh.fit(ROWS, f"y ~ {terms} + (1 | g)", "gaussian")


CURVED = 'y ~ ns(x, 3) + I(kind == "v") + I(cos(pi * n)) + poly(n, 2) + (scale(x) | a) + (1 | a:b)'


def test_a_saved_model_scores_any_rows_with_the_constants_of_its_fit(tmp_path):
    rows = ragged(3)
    model = mlh.fit(rows, CURVED, "gaussian")
    model.save(tmp_path / "m")
    whole, few = model.predict(rows), mlh.load(tmp_path / "m").predict(rows[5:8])
    np.testing.assert_allclose(few["prediction"], whole["prediction"][5:8], 1e-12)


def test_a_spline_fit_equals_lme4s(data):
    # lmer(Reaction ~ ns(Days, 3) + (scale(Days) | Subject), sleepstudy)
    formula = "Reaction ~ ns(Days, 3) + (scale(Days) | Subject)"
    summary = mlh.fit(data / "sleepstudy.csv", formula, "gaussian").summary()
    assert [row["estimate"] for row in summary["fixed"]] == pytest.approx(
        [255.52537, 50.17799, 100.65069, 80.30876], 1e-5
    )
    assert summary["levels"][0]["sd"] == pytest.approx([37.53015, 17.05102], 1e-3)
    assert summary["log_likelihood"] == pytest.approx(-862.43325, abs=1e-3)


def test_spark_finds_the_same_constants_and_scores_alike(spark):
    rows = ragged(3)
    frame = spark.createDataFrame(rows).repartition(3)
    local, model = (
        mlh.fit(rows, CURVED, "gaussian"),
        mlh.fit(frame, CURVED, "gaussian", plan="subtrees"),
    )
    np.testing.assert_allclose(estimates(model), estimates(local), 1e-5, 1e-6)
    scored = model.predict(frame).toPandas()
    expected = local.predict(scored[list(rows)])["prediction"]
    np.testing.assert_allclose(scored["prediction"], expected, atol=1e-5)
