"""Record a release: its interface, and models and pipelines that it saved, with their results.

Run it once for each release, in a checkout of that release, so that its code is what runs:

    PYTHONPATH=$PWD:THIS_CLONE python -m tests.release.record
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import pandas as pd
from pyspark.ml import Pipeline
from pyspark.ml.feature import SQLTransformer
from pyspark.sql import SparkSession

import mlh_spark as mlh
from mlh_spark.ml import MultilevelRegression
from tests.release import interface
from tests.release.interface import DATA, HERDS

PASTES = "strength ~ (1 | batch/cask)"

# For each sample: the data, the key that gets an unseen label, and `fit`'s arguments.
MODELS = {
    "slopes": (
        "egsingle.csv",
        "childid",
        "math ~ year * female + (year || schoolid) + (year | schoolid:childid)",
        {"family": "gaussian"},
    ),
    "labels": (
        "Contraception.csv",
        "district",
        "use ~ age + I(age^2) + livch + urban + (urban | district)",
        {"positive": "Y", "method": "kf"},
    ),
    "bootstrap": ("cbpp.csv", "herd", HERDS, {"bootstrap": 10}),
    "tuned": ("cbpp.csv", "herd", HERDS, {"method": "kf-c", "grid": "0.3,0.6,1"}),
    "gibbs": ("Pastes.csv", "cask", PASTES, {"family": "gaussian", "method": "gibbs", "draws": 50}),
    "spark-subtrees": (
        "grouseticks.csv",
        "BROOD",
        "TICKS ~ C(YEAR) + offset(log(HEIGHT)) + (1 | LOCATION/BROOD)",
        {"family": "poisson", "plan": "subtrees"},
    ),
    "spark-levels": ("Pastes.csv", "cask", PASTES, {"family": "gaussian", "plan": "levels"}),
}


def probes(rows, key):
    """Rows that the model saw, and the same with an unseen and with a missing key."""
    seen = rows.sample(10, random_state=0).astype({key: str})
    return pd.concat([seen, seen.assign(**{key: "new"}), seen.assign(**{key: None})])


def write_json(path, value):
    path.write_text(json.dumps(value, indent=1, sort_keys=True) + "\n")


def record_model(folder, spark, file, key, formula, keywords):
    rows = pd.read_csv(DATA / file).head(400 if file != "Contraception.csv" else 800)
    data = spark.createDataFrame(rows) if "plan" in keywords else rows
    mlh.fit(data, formula, **keywords).save(folder / "model")
    model, asked = mlh.load(folder / "model"), probes(rows, key)
    model.predict(asked).to_parquet(folder / "predictions.parquet", index=False)
    model.effects().to_parquet(folder / "effects.parquet", index=False)
    write_json(folder / "summary.json", model.summary())
    write_json(folder / "evaluation.json", model.evaluate(asked))


def record_pipeline(folder, spark):
    rows = pd.read_csv(DATA / "sleepstudy.csv")
    weeks = SQLTransformer(statement="SELECT *, Days / 7 AS weeks FROM __THIS__")
    formula = "Reaction ~ weeks + (weeks | Subject)"
    stage = MultilevelRegression(formula=formula, family="gaussian", predictionCol="p", depthCol="")
    pipeline = Pipeline(stages=[weeks, stage])
    fitted = pipeline.fit(spark.createDataFrame(rows))
    pipeline.save(str(folder / "unfitted"))
    fitted.save(str(folder / "fitted"))
    scored = fitted.transform(spark.createDataFrame(probes(rows, "Subject")))
    scored.toPandas().to_parquet(folder / "predictions.parquet", index=False)


def record_registry(folder, scratch):
    """Three promoted versions, of which the last is rolled back."""
    settings = "--data", "log/train", "--registry", "registry", "--window-days", 10, "--force"
    formula = "click ~ C(position) + (1 | page1:ad1/page2:ad2)"
    with contextlib.chdir(scratch):  # a registry records its paths, so they are relative
        for day, flags in (("21", ()), ("22", ("--half-life-days", 3)), ("23", ())):
            interface.run_json(
                "retrain", *settings, "--formula", formula, "--as-of", f"2026-01-{day}", *flags
            )
        interface.run_json("rollback", "registry")
    shutil.copytree(scratch / "registry", folder / "registry")
    asked = probes(pd.read_parquet(scratch / "log" / "test").drop(columns="date"), "ad2")
    scored = mlh.load(folder / "registry").predict(asked)
    scored.to_parquet(folder / "predictions.parquet", index=False)
    write_json(folder / "versions.json", interface.run_json("versions", folder / "registry"))


def main():
    out = Path(__file__).resolve().parent / mlh.__version__
    out.mkdir()
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        described = {
            "python": interface.python_names(),
            "stage_defaults": interface.stage_defaults(),
            "flags": interface.flags(),
            "json": interface.json_keys(Path(first)),
        }
        write_json(out / "interface.json", described)
        interface.run_json("simulate", Path(second) / "log", "--scale", 0.002)
        record_registry(out / "registry", Path(second))
    builder = SparkSession.builder.master("local[2]").config("spark.ui.enabled", "false")
    builder = builder.config("spark.driver.host", "127.0.0.1")
    spark = builder.config("spark.sql.shuffle.partitions", 2).getOrCreate()
    for name, arguments in MODELS.items():
        record_model(out / "models" / name, spark, *arguments)
    record_pipeline(out / "pipeline", spark)


if __name__ == "__main__":
    main()
