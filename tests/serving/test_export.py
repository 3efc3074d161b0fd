"""`mlh export`: the graph's form, its options, and what it refuses."""

import json

import numpy as np
import onnx
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark import InputError
from mlh_spark.cli.main import main
from mlh_spark.formula import expressions
from tests.serving.rows import PAGES, RESPELLED, SITES, assert_same, frame_of

ROW = {"site": "7", "page": "b", "position": 1, "x": 0.5, "device": "phone"}


def test_the_command_writes_a_graph_of_standard_operators(fitted_model, tmp_path, capsys):
    fitted_model("slopes").save(tmp_path / "m")
    command = ["export", str(tmp_path / "m"), "--out", str(tmp_path / "m.onnx"), "--json"]
    assert main(command) == 0
    inputs = json.loads(capsys.readouterr().out)["inputs"]
    assert inputs == dict.fromkeys(ROW, "string") | {"x": "double"}
    model = onnx.load(tmp_path / "m.onnx")
    assert {opset.domain for opset in model.opset_import} == {"", "ai.onnx.ml"}
    assert [one.name for one in model.graph.output] == ["prediction", "lower", "upper", "depth"]
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite", "--set", "x=1"]) == 0
    assert len(onnx.load(tmp_path / "m.onnx").graph.input) == 4


def test_every_spelling_alone_and_together(fitted_model, runtime):
    model = fitted_model("intercepts")
    run, spellings = runtime(model), [*SITES, *PAGES, *RESPELLED, "\t a \n", ""]
    frame = frame_of([ROW | {key: x} for key in ("site", "page") for x in spellings])
    expected = model.predict(frame)
    assert_same(run(frame), expected)
    assert_same(np.vstack([run(frame[at : at + 1]) for at in frame.index]), expected)
    assert run(frame[:0]).shape == (0, 4)
    assert np.isnan(run(frame_of([ROW | {"site": "1e+17"}]))[0, :3]).all()


def test_wide_posteriors_are_averaged_as_in_predict(fitted_model, runtime):
    model = fitted_model("slopes")
    frame = frame_of([ROW | {"site": "new", "x": x} for x in (0, -3, 10, 100, 1e3, 1e5)])
    assert_same(runtime(model)(frame), model.predict(frame))
    assert_same(
        [model.scorer().score(row) for row in frame.to_dict("records")], model.predict(frame)
    )


def test_held_columns_and_a_failing_run(fitted_model, runtime):
    model, held = fitted_model("slopes"), {"page": None, "x": "1.5", "device": True}
    run = runtime(model, set=held, unseen="fail")
    assert_same(run(frame_of([ROW])), model.predict(frame_of([ROW]), set=held))
    with pytest.raises(Exception, match="'position' has a category that the model has not seen"):
        run(frame_of([ROW, ROW | {"position": 9}]))


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("m.txt", {}, "ends in .onnx"),
        ("m.onnx", {"set": {"x": "wide"}}, "text in place of a number"),
        ("m.onnx", {"set": {"position": 9}}, "has not seen"),
        ("m.onnx", {"set": ROW}, "no input is left"),
    ],
)
def test_bad_requests(fitted_model, tmp_path, name, keywords, message):
    with pytest.raises(InputError, match=message):
        fitted_model("slopes").export(tmp_path / name, **keywords)
    assert not list(tmp_path.iterdir())


def test_columns_named_like_the_graphs_own_values(train, runtime, tmp_path):
    rows = train.rename(columns={"x": "depth", "site": "_1", "page": "a b/c"})
    model = mlh.fit(rows, "y ~ depth + (1 | `_1`/`a b/c`)", "gaussian")
    with pytest.raises(InputError, match="prefix"):
        model.export(tmp_path / "m.onnx")
    expected = model.predict(rows, prefix="p_").iloc[:, -4:]
    np.testing.assert_allclose(runtime(model, prefix="p_")(rows), expected, rtol=1e-9)


@pytest.mark.parametrize("limit", [100, 6000])  # passed by the posteriors, and by all constants
def test_a_model_past_the_limit_is_refused(fitted_model, tmp_path, monkeypatch, limit):
    monkeypatch.setattr("mlh_spark.serving.onnx_export.graph.MAX_BYTES", limit)
    with pytest.raises(InputError, match="an ONNX file holds at most"):
        fitted_model("intercepts").export(tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_every_function_of_a_formula_has_its_operators(train, runtime):
    terms = " + ".join(f"{name}(hours)" for name in expressions.FUNCTIONS)
    tests = " + ".join(f"{2**n} * (x {sign} 0.5)" for n, sign in enumerate(expressions.COMPARISONS))
    model = mlh.fit(train, f"y ~ I({terms} - -x / 3) + I({tests}) + (1 | site)", "gaussian")
    rows = pd.concat([train[:50], train[:1].assign(hours=1e-20)])
    assert_same(runtime(model)(rows), model.predict(rows), 1e-12)


def test_a_function_without_an_operator_is_named(train, tmp_path, monkeypatch):
    model = mlh.fit(train, "y ~ sqrt(hours) + (1 | site)", "gaussian")
    monkeypatch.setitem(expressions._UNARY, "sqrt", np.cbrt)
    with pytest.raises(InputError, match=r"no operator for cbrt, which sqrt\(hours\)"):
        model.export(tmp_path / "m.onnx")
