"""Every output is what its name says, and reads back."""

import json

import pandas as pd
import pyarrow as pa
import pytest

import mlh_spark as mlh
from mlh_spark.cli.main import main
from mlh_spark.engines.sources import open_frame
from mlh_spark.errors import InputError
from tests.fixtures.frames import slow_on_spark
from tests.release.interface import run_json

READERS = {
    "parquet": pd.read_parquet,
    "csv": pd.read_csv,
    "CSV.GZ": lambda path: pd.read_csv(path, compression="gzip"),
    "tsv": lambda path: pd.read_csv(path, sep="\t"),
    "jsonl": lambda path: pd.read_json(path, lines=True, precise_float=True),
    "ndjson.gz": lambda path: pd.read_json(path, lines=True, precise_float=True),
}


@pytest.fixture(scope="module")
def semicolons(data, tmp_path_factory):
    """A file with decimal commas, and the folder of a model of it."""
    path, folder = data / "faults" / "semicolons.csv", tmp_path_factory.mktemp("model")
    mlh.fit(path, "click ~ x + dose + (1 | g)").save(folder)
    return path, folder


@pytest.fixture(scope="module")
def model(data):
    return mlh.fit(data / "faults" / "arms.csv", "y ~ x + arm + (1 | g)", "gaussian")


@pytest.mark.parametrize("ending", READERS)
@slow_on_spark
def test_scores_of_decimal_commas_read_back(engine, ending, semicolons, tmp_path):
    (path, model), out = semicolons, tmp_path / f"scores.{ending}"
    run_json("predict", model, path, "--out", out, "--engine", engine)
    assert run_json("evaluate", model, out)["log_loss"] == pytest.approx(0.61047, abs=1e-5)
    rows, scores = pd.read_csv(path, sep=";", decimal=","), READERS[ending](out)
    pd.testing.assert_frame_equal(scores[list(rows)].astype({"y": float}), rows, check_dtype=False)
    assert scores.prediction.between(0, 1).all()


def test_spark_writes_one_gzip_file(spark, tmp_path):
    rows = spark.range(10_000, numPartitions=2)
    open_frame(rows).write(path := str(tmp_path / "ids.tsv.gz"))
    assert pd.read_csv(path).id.tolist() == list(range(10_000))


def test_a_ranking_of_decimal_commas_reads_back(semicolons, tmp_path):
    (path, model), out = semicolons, tmp_path / "best.parquet"
    run_json("rank", model, path, "--per", "g", "--top", 2, "--out", out)
    best = pd.read_parquet(out)
    again = mlh.load(model).predict(out, prefix="again_")
    assert best.x.dtype == float and again.again_prediction.tolist() == best.prediction.tolist()


@pytest.mark.parametrize("ending", ["xlsx", "json", "feather", "csv.bz2", "parquet.gz", "dta"])
def test_a_format_that_is_not_written_is_refused(ending, semicolons, tmp_path, capsys):
    (path, model), out = semicolons, str(tmp_path / f"scores.{ending}")
    for command in ["predict", str(model), str(path)], ["effects", str(model)]:
        assert main([*command, "--out", out]) == 2
        assert f"is not written as .{ending.rpartition('.')[2]}" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_json_lines_keep_every_character_and_type(tmp_path):
    columns = {
        'a "b"': ['=1+"\\', "\n\t\x00é", None],
        "id": [2**63 - 1, None, 0],
        "x": [1e-300, float("nan"), -0.5],
        "yes": [True, False, None],
        "tags": [["a"], [], None],
    }
    open_frame(pa.table(columns)).write(str(path := tmp_path / "rows.jsonl"))
    records = [json.loads(line) for line in path.read_text().splitlines()]
    columns["x"][1] = None
    assert {name: [record[name] for record in records] for name in columns} == columns


def test_the_columns_that_were_read_as_numbers_come_back_as_numbers(engine, model, data):
    path = data / "faults" / "arms.csv"
    scored, rows = (
        model.predict(path, engine=engine),
        pd.read_csv(path, float_precision="round_trip"),
    )
    scored = scored.toPandas() if engine == "spark" else scored
    pd.testing.assert_frame_equal(scored[list(rows)], rows.astype({"arm": float}))


@pytest.mark.parametrize("name", ["rows.csv", "rows.jsonl"])
@pytest.mark.parametrize("place", [0, 1500])
def test_labels_and_words_come_back_as_they_were(model, name, place, tmp_path):
    rows = pd.DataFrame({"g": "007", "x": "NA", "arm": "1.50", "y": ["1.0"] * 1501, "note": "01"})
    rows.loc[place, "y"] = "pending"
    open_frame(rows).write(path := str(tmp_path / name))
    scored = model.predict(path)
    assert scored[["g", "y", "note"]].equals(rows[["g", "y", "note"]])
    assert scored.x.isna().all() and set(scored.arm) == {1.5}


def test_csv_keeps_the_spelling_of_numbers(model, tmp_path):
    (path := tmp_path / "rows.csv").write_text("g,x,arm\ns00,1.50,NA\n")
    model.save(tmp_path / "model")
    run_json("predict", tmp_path / "model", path, "--out", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[1] == "s00,1.50,NA,,,,1"


def test_scoring_does_not_guess_a_decimal_mark(model, tmp_path):
    (path := tmp_path / "rows.csv").write_text("g;x;arm\ns00;1.250;1\n")
    with pytest.raises(InputError, match="decimal mark"):
        model.predict(path)
    assert model.predict(path, set={"x": 0}).depth.tolist() == [1]
