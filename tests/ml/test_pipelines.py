import os

import pytest
from pyspark.ml import PipelineModel

import mlh_spark as mlh
from mlh_spark.errors import InputError
from mlh_spark.ml import MultilevelRegressionModel, replace_pipeline


def test_the_old_pipeline_stays_until_the_new_one_loads(spark, data, tmp_path, monkeypatch):
    def pipeline(grouping):
        model = mlh.fit(data / "Pastes.csv", f"strength ~ (1 | {grouping})", "gaussian")
        return PipelineModel([MultilevelRegressionModel(model)])

    def saved():
        (stage,) = (path / "stages").iterdir()
        return mlh.load(stage).summary()["levels"][0]["nodes"]

    replace_pipeline(pipeline("batch"), path := tmp_path / "pipeline")
    with monkeypatch.context() as patch, pytest.raises(InputError, match="not a model"):
        patch.setattr(mlh.Model, "save", lambda *_, **__: None)
        replace_pipeline(pipeline("batch:cask"), path)
    assert (saved(), os.listdir(tmp_path)) == (10, ["pipeline"])
    replace_pipeline(pipeline("batch:cask"), path)
    assert (saved(), os.listdir(tmp_path)) == (30, ["pipeline"])
    with pytest.raises(InputError, match="other than a pipeline"):
        replace_pipeline(pipeline("batch"), tmp_path)
