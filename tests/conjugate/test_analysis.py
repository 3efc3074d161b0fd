"""The figures printed in Tak, Kelly and Morris, section 5."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

PRINTED = pd.read_csv(Path(__file__).with_name("printed_tables.csv"), comment="#", dtype=str)


def as_printed(value, text):
    return f"{value:.{len(text.partition('.')[2])}f}"


@pytest.mark.parametrize("name", ["hospitals", "schools", "baseball"])
def test_every_printed_digit_of_the_tables(example, name):
    printed = PRINTED[PRINTED.example == name].drop(columns="example").set_index("id")
    ours = example(name).groups.set_index("id")
    assert sorted(ours.index) == sorted(printed.index)
    for column, texts in printed.items():
        found = [as_printed(ours.loc[group, column], text) for group, text in texts.items()]
        assert found == texts.tolist(), column


@pytest.mark.parametrize(
    ("name", "hyper", "regression"),
    [
        ("hospitals", "-6.53 0.576 683.53", {}),
        ("schools", "4.77 1.14 118", {"Intercept": "8.168 5.73 1.425 0.154"}),
        (
            "baseball",
            "-4.73 0.957 112.95",
            {"Intercept": "-1.194 0.131 -9.129 0.000", "outfielder": "0.389 0.187 2.074 0.038"},
        ),
    ],
)
def test_alpha_and_the_regression(example, name, hyper, regression):
    def line(values, texts):
        return " ".join(map(as_printed, values, texts.split()))

    fit = example(name)
    assert line([fit.alpha, fit.alpha_sd, fit.spread], hyper) == hyper
    rows = {row["term"]: list(row.values())[1:] for row in fit.fixed}
    assert {term: line(row, regression[term]) for term, row in rows.items()} == regression


@pytest.mark.parametrize(
    ("name", "printed"), [("hospitals", 0.953), ("schools", 0.962), ("baseball", 0.972)]
)
def test_coverage(example, name, printed):
    fit = example(name, coverage=1000)
    groups = fit.groups
    assert fit.coverage["failed"] == 0
    assert groups.coverage.mean() == pytest.approx(printed, abs=0.006)
    assert groups.coverage_se.between(0.0006, 0.002).all()  # the paper's are 0.0007 to 0.0019
    simple = groups.simple_coverage
    assert np.allclose(groups.simple_coverage_se, np.sqrt(simple * (1 - simple) / 999))
    assert (np.abs(simple - groups.coverage) < 4 * groups.simple_coverage_se).all()
