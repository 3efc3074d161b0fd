"""The rules for responses, weights, covariates and keys."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions

MODEL = "y ~ x + f + (1 | a/b)"


def observe(result, columns, **options):
    return result.encoding.observe(pa.table(columns), Conventions(), **options)


def spoiled(values, *replacements):
    """The column as text, with other values at its start."""
    return [*replacements, *map(str, values[len(replacements) :])]


@pytest.mark.parametrize(
    ("no", "yes", "positive"),
    [
        (False, True, None),
        ("0.0", "1.0", None),
        ("no", "YES", None),
        ("N", "y", None),
        ("FALSE", "True", None),
        ("old", "new", "new"),
        (1, 2, 2),
        ("Yes", "No", "no"),
        ("EU", "NA", "NA"),
    ],
)
def test_binary_spellings(prepared, columns, no, yes, positive):
    spelled = columns | {"y": [yes if y else no for y in columns["y"]]}
    result = prepared(spelled, MODEL, positive=positive)
    assert observe(result, spelled).response.tolist() == columns["y"]
    assert result.response_mean == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("formula", "options", "column", "bad", "message"),
    [
        (MODEL, {}, "y", "2", "column 'y' has a value other than 0/1"),
        (MODEL, {"positive": "1"}, "y", "maybe", "a label other than '1' and '0'"),
        (MODEL, {"trials": "n"}, "y", "9", "more successes than 'n'"),
        ("cbind(y, n - y) ~ (1 | a)", {}, "y", "9", "n - y of columns 'n', 'y' has a negative"),
        (MODEL, {"family": "poisson"}, "y", "-1", "column 'y' has a negative count"),
        (MODEL, {"family": "poisson"}, "y", "0.5", "not a whole number"),
        (MODEL, {"family": "gaussian"}, "y", "inf", "column 'y' has an infinite"),
        (MODEL, {"weights": "n"}, "n", "-1", "column 'n' has a negative weight"),
        (MODEL, {}, "x", "oops", "column 'x' has text in place of a number"),
        (MODEL, {}, "x", "1,234.5", "column 'x' has text in place of a number"),
        ("y ~ log(n) + (1 | a)", {}, "n", "0", r"log\(n\) of column 'n' has no finite value"),
    ],
)
def test_impossible_values_fail_or_are_dropped(
    prepared, columns, formula, options, column, bad, message
):
    columns["n"] = [3, 4] * 30
    columns[column] = spoiled(columns[column], bad, bad)
    with pytest.raises(InputError, match=rf"{message}.* in 2 rows, for example '[^']*{bad}"):
        prepared(columns, formula, **options)
    result = prepared(columns, formula, bad_rows="drop", **options)
    assert result.rows == 58
    assert "in 2 rows" in result.warnings[0]
    with pytest.raises(InputError, match=message):
        observe(result, columns, bad_rows="fail")


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"y": [0] * 60}, {}, "column 'y' is constant: there is no event"),
        ({"y": [1] * 60}, {}, "column 'y' is constant: every trial"),
        ({"y": [2.5] * 60}, {"family": "gaussian"}, r"column 'y' is constant \(2.5\)"),
        ({"y": ["old", "new"] * 30}, {"bad_rows": "drop"}, "'new' and 'old'.*positive="),
        ({"y": ["old", "new"] * 30}, {"positive": "newer"}, "not among the labels"),
        ({"x": [None] * 60}, {}, "no row can be used: column 'x' has a missing value in 60"),
        ({"x": ["NA"] * 60}, {}, "no row can be used: column 'x'"),
        ({"x": [f"{n}%" for n in range(60)]}, {}, "column 'x' has text in place of a number"),
        ({"x": ["1", *(f"({n})" for n in range(59))]}, {}, "column 'x' has text in place"),
        ({"x": [[1]] * 60}, {}, "column 'x' holds list"),
        ({"b": [""] * 60}, {}, "reaches level 'b'"),
        ({"b": [2.0**60] * 60}, {}, "column 'b' has a floating-point number too large"),
        ({"w": [0] * 60}, {"weights": "w"}, "column 'w' is always 0"),
        ({}, {"family": "poisson", "trials": "x"}, r"offset\(log\(x\)\)"),
        ({}, {"family": "tweedie"}, "family= is one of"),
        ({}, {"weights": "w"}, "no column 'w'"),
    ],
)
def test_tables_that_cannot_be_fitted(prepared, columns, changes, options, message):
    with pytest.raises(InputError, match=message):
        prepared(columns | changes, MODEL, **options)


def test_empty_table_and_incomplete_formulas(prepared, columns):
    with pytest.raises(InputError, match="empty"):
        prepared(pa.table(columns).slice(0, 0), MODEL)
    with pytest.raises(InputError, match="no random term"):
        prepared(columns, "y ~ x")
    with pytest.raises(InputError, match="needs a response"):
        prepared(columns, "~ x + (1 | a)")


def test_missing_values_are_left_out_and_counted(prepared, columns):
    columns["x"] = spoiled(columns["x"], "", "NA", "NaN", "null", "\\N")
    columns["f"][0] = "only where x is missing"
    columns["y"][-1] = None
    result = prepared(columns, MODEL)
    assert result.rows == 54
    assert result.encoding.fixed_names == ["Intercept", "x", "f[v]", "f[w]"]
    assert result.warnings == [
        "column 'x' has a missing value in 5 rows: left out",
        "column 'y' has a missing value in 1 row: left out",
    ]


def test_rows_of_weight_zero_are_absent(prepared, columns):
    columns["w"] = [0] + [2] * 59
    for name, value in {"y": "7", "x": "text", "f": "a first label", "a": "ghost"}.items():
        columns[name] = spoiled(columns[name], value)
    result = prepared(columns, MODEL, weights="w")
    assert (result.rows, result.warnings) == (59, [])
    assert result.encoding.fixed_names == ["Intercept", "x", "f[v]", "f[w]"]
    assert "ghost" not in observe(result, columns).design.keys[0][0].to_pylist()


def test_a_proportion_with_weights_is_successes_of_trials(prepared):
    columns = {"p": [0.142857, 0.0, 1.0, 0.5], "n": [14, 3, 2, 3], "a": list("aabb")}
    result = prepared(columns, "p ~ (1 | a)", weights="n")
    found = observe(result, columns)
    assert (found.response * found.weight).tolist() == [2, 0, 2, 1.5]
    assert (found.trials * found.weight).tolist() == columns["n"]
    assert found.trials[0] == 14
    assert "no whole share of its weight in 1 row, for example '0.5'" in result.warnings[0]


def test_no_trials_and_no_exposure(prepared):
    columns = {"y": [0, 1, 2, 0], "n": [0, 2, 3, 4], "a": list("aabb")}
    assert prepared(columns, "y ~ (1 | a)", trials="n").rows == 3
    result = prepared(columns, "y ~ offset(log(n)) + (1 | a)", "poisson")
    design = observe(result, columns).design
    np.testing.assert_allclose(np.exp(design.offset[design.pattern]), [2, 3, 4])
    with pytest.raises(InputError, match=r"column 'n' has an exposure of 0 beside events in 1 row"):
        prepared(columns | {"y": [5, 1, 2, 0]}, "y ~ offset(log(n)) + (1 | a)", "poisson")


@pytest.mark.parametrize(
    ("term", "values", "names", "warning"),
    [
        ("v", ["0", "1", "2", "3+"], ["v[1]", "v[2]", "v[3+]"], "mixes numbers and text"),
        ("v", ["None", "daily", "NA"], ["v[None]", "v[daily]"], "--na NA"),
        ("v", ["2026-01-01", "2026-01-02"], ["v[2026-01-02]"], "holds dates"),
        ("v", [True, False], ["v[true]"], None),
        ("v", ["24-", "25+"], ["v[25+]"], None),
        ("C(v)", ["10", "9", "NA", "-1"], ["v[9]", "v[10]"], "missing value in 15 rows"),
        ("C(v, ref=9)", [10.0, 9.0, 2.5], ["v[2.5]", "v[10]"], None),
        ("C(v, ref='u')", ["t", "u", "v"], ["v[t]", "v[v]"], None),
    ],
)
def test_categories(prepared, columns, term, values, names, warning):
    result = prepared(columns | {"v": values * (60 // len(values))}, f"y ~ {term} + (1 | a)")
    assert result.encoding.fixed_names[1:] == names
    assert [warning in text for text in result.warnings] == [True] * (warning is not None)


def test_an_unknown_reference_lists_the_labels(prepared, columns):
    with pytest.raises(InputError, match=r"reference 'q'.*'u', 'v', 'w'"):
        prepared(columns, "y ~ C(f, ref='q') + (1 | a)")


def test_paths_end_above_their_first_gap(prepared):
    rows = ["pqrs", "pqr ", "pq  ", " qrs", "    "]
    keys = dict(zip(["p1", "a1", "p2", "a2"], map(list, zip(*rows, strict=True)), strict=True))
    columns = {name: values * 2 for name, values in keys.items()} | {"y": [0, 1] * 5}
    result = prepared(columns, "y ~ (1 | p1:a1/p2:a2)")
    design = observe(result, columns).design
    assert design.depth[0].tolist() == [2, 1, 1, 0, 0] * 2
    assert design.keys[0][1].to_pylist() == ["q", "q", "q", None, None] * 2
    assert design.keys[0][2].to_pylist() == ["r", None, None, None, None] * 2
    assert [text.split(" (")[0] for text in result.warnings] == [
        "level 'p1:a1' has a gap in 2 rows",
        "level 'p1:a1' has no key in 2 rows",
        "level 'p2:a2' has a gap in 2 rows",
        "level 'p2:a2' has no key in 2 rows",
    ]
    assert prepared(columns, "y ~ (1 | p1:a1/p2:a2)", coarse="drop").rows == 2


def test_na_is_missing_only_among_numeric_keys(prepared):
    columns = {"y": [0, 1, 1], "a": ["NA", "FR", "FR"], "b": ["1", "2", "NA"]}
    result = prepared(columns, "y ~ (1 | a/b)")
    assert observe(result, columns).design.depth[0].tolist() == [2, 2, 1]
    label, missing = result.warnings
    assert "column 'a'" in label and "--na NA" in label
    assert missing.startswith("level 'b' has no key in 1 row")


@pytest.mark.parametrize("terms", ["(1 | a) + (x | b)", "(x | b) + (1 | a)"])
def test_nesting_is_found_in_the_data(prepared, columns, terms):
    columns["w"] = [0] + [1] * 59
    columns["a"][0], columns["a"][1] = "a2", None  # neither row makes the terms crossed
    encoding = prepared(columns, f"y ~ {terms}", weights="w").encoding
    assert [(level.name, level.blocks) for level in encoding.levels] == [
        ("a", [[0]]),
        ("b", [[0, 1]]),
    ]


def test_a_third_level_finds_its_place(prepared, columns):
    columns["c"] = [row // 2 % 2 for row in range(60)]
    assert prepared(columns, "y ~ (1 | b/c) + (1 | a)").encoding.key_columns == ["a", "b", "c"]


@pytest.mark.parametrize("style", ["{} ms", "${}.50", "1\u00a0{}", "1,{}.5", "{},5 €", "({})"])
def test_numbers_with_units_or_separators_never_become_categories(prepared, columns, style):
    columns["x"] = [style.format(100 + row) for row in range(60)]
    with pytest.raises(InputError, match=r"'x' has text .* 60 rows.* without units"):
        prepared(columns, "y ~ x + (1 | a)")
