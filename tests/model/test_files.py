"""Saving, opening and the commands around a model."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import mlh_spark as mlh
from mlh_spark.cli.main import main
from mlh_spark.io.store import LocalStore
from mlh_spark.model.files import FORMAT_VERSION
from tests.support import formula, ragged

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def rows():
    return ragged(1, "binomial")


@pytest.fixture(scope="module")
def model(rows):
    return mlh.fit(rows, formula("binomial"))


@pytest.fixture
def folder(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("sample", sorted(SAVED.glob("model-*")), ids=lambda path: path.name)
def test_every_released_format_opens_and_predicts_as_it_did(sample):
    expected = pd.read_parquet(sample / "expected.parquet")
    scores = ["prediction", "lower", "upper", "depth"]
    model = mlh.load(sample / "model")
    found = model.predict(expected.drop(columns=scores))
    np.testing.assert_allclose(found[scores], expected[scores], rtol=1e-6)
    summary = json.loads((sample / "summary.json").read_text())
    saved, now = summary["fixed"][1], model.summary()["fixed"][1]
    assert {key: now[key] for key in saved} == pytest.approx(saved)
    assert model.summary()["levels"][0]["sd"] == pytest.approx(summary["levels"][0]["sd"])
    assert len(model.effects()) >= sum(level["nodes"] for level in summary["levels"])


def test_each_format_version_has_samples():
    stored = (json.loads(path.read_text()) for path in SAVED.glob("model-*/model/model.json"))
    assert {each["format_version"] for each in stored} == set(range(1, FORMAT_VERSION + 1))


def test_a_saved_model_is_json_and_parquet_and_predicts_the_same(model, rows, folder):
    assert sorted(path.suffix for path in folder.iterdir()) == [".json", ".parquet"]
    loaded = mlh.load(folder)
    assert loaded.summary() == model.summary()
    pd.testing.assert_frame_equal(loaded.predict(rows), model.predict(rows))
    loaded.save(folder, overwrite=True)
    assert len(list(folder.iterdir())) == 2
    pd.testing.assert_frame_equal(loaded.predict(rows), mlh.load(folder).predict(rows))


def test_nothing_is_replaced_unasked(model, folder, tmp_path):
    with pytest.raises(mlh.InputError, match="overwrite=True"):
        model.save(folder)
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(mlh.InputError, match="choose another path"):
            model.save(path, overwrite=True)


@pytest.mark.parametrize("step", [(LocalStore, "write_bytes"), (pq.ParquetWriter, "write_table")])
def test_a_failed_write_leaves_the_old_model_whole(step, model, rows, folder, monkeypatch):
    def fail(*_):
        raise OSError("no space left on device")

    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    other = mlh.fit(rows, formula("binomial", "(1 | a)"))
    monkeypatch.setattr(*step, fail)
    with pytest.raises(OSError, match="no space"):
        other.save(folder, overwrite=True)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def edit(old, new):
    def apply(folder):
        text = (folder / "model.json").read_text()
        assert old in text
        (folder / "model.json").write_text(text.replace(old, new))

    return apply


def nodes(change):
    return lambda folder: change(next(folder.glob("nodes-*")))


def alter_a_mean(path):
    table = pq.read_table(path)
    pq.write_table(
        table.set_column(table.column_names.index("mean"), "mean", table["step_mean"]), path
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (edit('"format_version": 2', '"format_version": 99'), "newer than this release"),
        (edit('"rows": ', '"rows": 1'), "damaged"),
        (edit("kind", "__import__('os')"), "damaged"),
        (lambda folder: (folder / "model.json").write_text('{"format'), "damaged"),
        (lambda folder: (folder / "model.json").write_text("[]"), "damaged"),
        (lambda folder: (folder / "model.json").unlink(), "not a model"),
        (nodes(Path.unlink), "damaged.*missing"),
        (nodes(lambda path: path.write_bytes(path.read_bytes()[:-200])), "damaged"),
        (nodes(lambda path: pq.write_table(pq.read_table(path)[1:], path)), "damaged"),
        (nodes(alter_a_mean), "damaged"),
        (shutil.rmtree, "does not exist"),
    ],
)
def test_a_damaged_or_newer_model_is_refused(damage, message, folder):
    damage(folder)
    with pytest.raises(mlh.InputError, match=message):
        mlh.load(folder)


def test_simulate_fit_summary_effects_and_predict(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "log", "--scale", "0.002"]) == 0
    assert main(["simulate", "log", "--scale", "0.002"]) == 2
    text = json.loads(Path("log/truth.json").read_text())["formula"]
    capsys.readouterr()
    assert main(["fit", "log/train", "--formula", text, "--out", "model", "--json"]) == 0
    fitted = json.loads(capsys.readouterr().out)
    assert [level["name"] for level in fitted["levels"]] == ["page1:ad1", "page2:ad2", "page3:ad3"]
    assert main(["summary", "model", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == fitted
    assert main(["effects", "model", "--out", "effects.csv"]) == 0
    assert len(pd.read_csv("effects.csv")) == sum(level["nodes"] for level in fitted["levels"])
    assert main(["predict", "model", "log/test", "--out", "scores.csv"]) == 0
    scores = pd.read_csv("scores.csv")
    assert len(scores) == 957 and scores.prediction.between(scores.lower, scores.upper).all()


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("cbpp", ["--formula", "incidence ~ (1 | hurd)"], "'hurd'"),
        ("cbpp", ["--formula", "incidence ~ (1 | herd)"], "'incidence'"),
        ("cbpp", ["--formula", "incidence ~ (1 | herd"], "formula"),
        ("cbpp", ["--formula", "size ~ (1 | herd)", "--method", "reml"], "no method 'reml'"),
    ],
)
def test_bad_input_is_one_message_and_status_2(name, arguments, cause, data, capsys):
    assert main(["fit", str(data / f"{name}.csv"), *arguments, "--quiet"]) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1 and cause in err


def test_the_local_engine_imports_neither_pyspark_nor_pandas(data, tmp_path):
    arguments = ["fit", str(data / "Pastes.csv"), "--formula", "strength ~ (1 | batch/cask)"]
    arguments += ["--family", "gaussian", "--out", str(tmp_path / "model")]
    code = (
        f"import sys; from mlh_spark.cli.main import main; assert main({arguments!r}) == 0; "
        "sys.exit(', '.join({'pyspark', 'pandas'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
