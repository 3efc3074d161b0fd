import contextlib
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlh_spark.errors import InputError
from mlh_spark.formula import parse_formula
from mlh_spark.formula.design import design_columns, design_matrix
from mlh_spark.formula.hierarchy import build_hierarchy
from mlh_spark.formula.limits import MAX_NESTING

LABELS = {"f": "ab", "g": "pqr"}


def categories(formula):
    return {v: LABELS[v.name] for v in formula.variables if v.name in LABELS}


def fixed_columns(text):
    formula = parse_formula(text)
    return design_columns(formula.fixed, categories(formula))


def hierarchy(text):
    formula = parse_formula(text)
    return build_hierarchy(formula, (formula.groupings,), categories(formula))


# d <- expand.grid(f = c("a", "b"), g = c("p", "q", "r"), x = 1:2, z = 1:2)
# colnames(model.matrix(~ TERMS, d))
@pytest.mark.parametrize(
    ("terms", "in_r"),
    [
        ("f*g", "(Intercept) fb gq gr fb:gq fb:gr"),
        ("f:g", "(Intercept) fa:gp fb:gp fa:gq fb:gq fa:gr fb:gr"),
        ("0+f:g", "fa:gp fb:gp fa:gq fb:gq fa:gr fb:gr"),
        ("0+x+g+f", "x gp gq gr fb"),
        ("x:g", "(Intercept) x:gp x:gq x:gr"),
        ("x+x:g", "(Intercept) x x:gq x:gr"),
        ("g+x:g", "(Intercept) gq gr gp:x gq:x gr:x"),
        ("f/g", "(Intercept) fb fa:gq fb:gq fa:gr fb:gr"),
        ("g:x+f+g", "(Intercept) fb gq gr gp:x gq:x gr:x"),
        ("(f+x+z)^2-x:z", "(Intercept) fb x z fb:x fb:z"),
        ("x*g-1", "x gp gq gr x:gq x:gr"),
        ("x %in% f", "(Intercept) x:fa x:fb"),
        ("0+x:f+g", "gp gq gr x:fa x:fb"),
        ("f:x+f:g", "(Intercept) fa:x fb:x fa:gq fb:gq fa:gr fb:gr"),
        ("0+x+x:g", "x x:gp x:gq x:gr"),
        ("0+f:x+f:x:g", "fa:x fb:x fa:x:gq fb:x:gq fa:x:gr fb:x:gr"),
        ("log(x)*I(z^2)", "(Intercept) log(x) I(z^2) log(x):I(z^2)"),
    ],
)
def test_columns_are_those_of_r(terms, in_r):
    names = [c.name.replace("[", "").replace("]", "") for c in fixed_columns(f"~ {terms}")]
    assert names == in_r.replace("(Intercept)", "Intercept").split()


def test_design_matrix_multiplies_numbers_and_indicators():
    formula = parse_formula("~ g*x")
    g, x = formula.variables
    values = {g: np.array([0, 1, 2]), x: np.array([5.0, 6.0, 7.0])}
    matrix = design_matrix(fixed_columns(formula.text), values, 3)
    assert matrix.tolist() == [[1, 0, 0, 5, 0, 0], [1, 1, 0, 6, 6, 0], [1, 0, 1, 7, 0, 7]]


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        ("I(-x^2)", "I(-x^2)", -9),
        ("I(2**x^2)", "I(2^x^2)", 512),
        ("I(x-1-1)", "I(x - 1 - 1)", 1),
        ("I((x+1)/2*3)", "I((x + 1)/2 * 3)", 6),
        ("I(x>=3)", "I(x >= 3)", 1),
        ("sqrt(x + 1e0)", "sqrt(x + 1)", 2),
        ("I(log(x - 4) > 0)", "I(log(x - 4) > 0)", np.nan),
    ],
)
def test_arithmetic(text, name, value):
    (variable,) = parse_formula(f"~ {text}").variables
    assert variable.name == name
    np.testing.assert_equal(variable.expression.evaluate({"x": np.array([3.0])}), [value])


def test_names_and_parts():
    formula = parse_formula(
        "cbind(`a hit`, n - `a hit`) ~ a.name + größe + C(z, ref=2) + offset(log(e)) + (1 | क्षेत्र)"
    )
    assert formula.response_columns == ("a hit", "n")
    assert formula.covariate_columns == ("a.name", "größe", "z", "e")
    assert formula.variables[-1].reference == "2"
    assert formula.groupings == (("क्षेत्र",),)
    assert parse_formula("~ x + (0 + x | table)").response == ()


@pytest.mark.parametrize(
    ("terms", "names", "levels"),
    [
        ("(x | a/b)", "Intercept x", [("a", 1, [[0, 1]]), ("b", 2, [[0, 1]])]),
        ("(0 + x | a)", "x", [("a", 1, [[0]])]),
        ("(x || a)", "Intercept x", [("a", 1, [[0], [1]])]),
        ("(1 | a) + (0 + x | a)", "Intercept x", [("a", 1, [[0], [1]])]),
        ("(g | a)", "Intercept g[q] g[r]", [("a", 1, [[0, 1, 2]])]),
        ("(x - 1 | a) + (1 | b:a)", "Intercept x", [("a", 1, [[1]]), ("b", 2, [[0]])]),
        ("(1 | a) + (1 | a/b)", "Intercept", [("a", 1, [[0]]), ("b", 2, [[0]])]),
        ("(1 | p1:a1/p2:a2)", "Intercept", [("p1:a1", 2, [[0]]), ("p2:a2", 4, [[0]])]),
    ],
)
def test_random_terms(terms, names, levels):
    found = hierarchy(f"y ~ {terms}")
    assert [column.name for column in found.columns] == names.split()
    assert [(level.name, level.width, level.blocks) for level in found.levels] == levels


def many(operator, count):
    return operator.join(f"v{number}" for number in range(count))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y x", "needs a ~"),
        ("y ~ x +", "found the end"),
        ("y ~ my column", "backticks"),
        ("y ~ (1 | a", r"expected \)"),
        ("y ~ x + 1 | a", "in brackets"),
        ("y ~ x:(1 | a)", "on its own"),
        ("y ~ (0 | a)", "no effect"),
        ("y ~ (1 | a + b)", "groups are columns"),
        ("y ~ (1 | a/a)", "repeats 'a'"),
        ("y ~ (x | a) + (z | a)", "'Intercept' twice"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ .", "dot"),
        ("y ~ rank(x)", "not one of the functions"),
        ("y ~ __import__('os')", "not one of the functions"),
        ("y ~ x; z", "';'"),
        ("y ~ " + "x + " * 6000 + "x", "characters"),
        ("y ~ " + "(" * 5000 + "x", "nested"),
        ("y ~ " + "-" * 5000 + "x", "nested"),
        (f"y ~ (1 | {many('/', 33)})", "32 levels"),
        (f"y ~ {many('*', 40)}", "1,000 terms"),
        (f"y ~ {many(':', 17)}", "16 variables"),
        (f"y ~ ({many('+', 50)} | a)", "limit is 50"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_formulas_name_their_cause(text, message):
    with pytest.raises(InputError, match=message) as caught:
        hierarchy(text)
    assert len(str(caught.value)) < 400


def test_the_largest_formulas_fit_the_stack():
    deep = "I(" + "1 < 1 + 2 * (" * (MAX_NESTING - 1) + "x" + ")" * MAX_NESTING
    formula = parse_formula(f"y ~ {deep} + I({many('+', 2000)}) + {many('+', 900)}")
    assert pickle.loads(pickle.dumps(formula)) == formula
    assert formula.variables[0].expression.evaluate({"x": np.ones(1)}) == 1


PIECES = [*"~+-*/:^|(),=<`'\". 01fgxy", "||", "**", "%in%", "1e999", "C(", "I(", "offset(", "ref="]
TERMS = st.recursive(
    st.sampled_from(["f", "g", "x", "0", "1", "2", "'a'", "C(f)"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([*"+-*/:^|<", "||", "%in%"]), inner).map("".join),
        st.tuples(st.sampled_from(["", "-", "I", "C", "offset", "cbind"]), inner).map(
            lambda call: "{}({})".format(*call)
        ),
    ),
)


@settings(max_examples=300)
@given(
    st.text()
    | st.lists(st.sampled_from(PIECES), max_size=12).map(lambda parts: "y~" + "".join(parts))
    | st.tuples(TERMS | st.just("y"), TERMS, TERMS).map(lambda t: "{} ~ {} + ({} | a)".format(*t))
)
def test_any_text_ends_in_a_model_or_a_clear_error(text):
    with contextlib.suppress(InputError):
        formula = parse_formula(text)
        fixed_columns(text)
        hierarchy(text)
        for variable in formula.variables:
            assert parse_formula(f"~ {variable.text}").variables[0].text == variable.text
            columns = dict.fromkeys(variable.expression.columns, np.ones(2))
            assert variable.expression.evaluate(columns).shape == (2,)
