"""A printed summary shows the solver and the trees where there are several, and only there."""

from pathlib import Path

import mlh_spark as mlh

DATA = Path(__file__).parents[1] / "data"


def random_effects(summary):
    table = str(summary).split("Random effects:\n")[1].split("\n\n")[0]
    return [line.split() for line in table.splitlines()]


def test_a_crossed_model_names_its_solver_and_each_levels_tree():
    formula = "diameter ~ (1 | plate) + (1 | sample)"
    summary = mlh.fit(DATA / "Penicillin.csv", formula, "gaussian", solver="iterative").summary()
    assert "Solver:  iterative, for 2 crossed trees" in str(summary)
    header, *levels, residual = random_effects(summary)
    assert header[:2] == ["Tree", "Level"]
    assert [row[:2] for row in levels] == [["0", "plate"], ["1", "sample"]]
    assert residual[0] == "Residual"
    assert "2 crossed trees" in summary._repr_html_()


def test_one_tree_prints_neither():
    summary = mlh.fit(DATA / "Pastes.csv", "strength ~ (1 | batch/cask)", "gaussian").summary()
    assert "Solver" not in str(summary)
    assert [row[0] for row in random_effects(summary)] == ["Level", "batch", "cask", "Residual"]
