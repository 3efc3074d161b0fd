"""A job whose executors do not see the folder that it is given. It prints what each step said."""

import json
import logging
import sys
from pathlib import Path

import pandas as pd

import mlh_spark as mlh
from mlh_spark.engines.sources import open_frame
from mlh_spark.engines.spark.session import get_session
from mlh_spark.errors import InputError

shared, private, formula = sys.argv[1:]
logging.basicConfig()
spark = get_session()
model, rows = mlh.load(f"{private}/model", spark=spark), open_frame(shared, engine="spark")
steps = {
    "scores by Arrow": lambda: model.score(rows).write(f"{private}/scores", overwrite=True),
    "scores by Spark": lambda: open_frame(rows.df).write(f"{private}/scores", overwrite=True),
    "scores as CSV": lambda: open_frame(spark.range(9)).write(f"{private}/new.csv"),
    "a model": lambda: mlh.fit(rows, formula, method="kf", plan="subtrees").save(
        f"{private}/model", overwrite=True
    ),
    "input by Arrow": lambda: mlh.fit(open_frame(f"{private}/logs", engine="spark"), formula),
    "input by Spark": lambda: open_frame(f"{private}/logs", engine="spark").count(),
    "many files": lambda: open_frame(f"{private}/many", engine="spark").count(),
}
said = {}
for name, step in steps.items():
    try:
        said[name] = repr(step())
    except InputError as error:
        said[name] = str(error)
model.score(rows).write(f"{shared}-scores")  # a small model needs no shared disk
said["rows scored"] = len(pd.read_parquet(f"{shared}-scores"))
Path(private, "said.json").write_text(json.dumps(said))
