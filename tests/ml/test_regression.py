import os

import pytest
from pandas.testing import assert_frame_equal
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel

import mlh_spark as mlh
from mlh_spark.ml import MultilevelRegression, MultilevelRegressionModel

FORMULA = "y ~ x + (1 + x | site)"
ADDED = ["prediction", "lower", "upper", "depth"]


@pytest.fixture(scope="module")
def df(spark, train, tmp_path_factory):
    path = tmp_path_factory.mktemp("train") / "rows.parquet"
    train.assign(fold=train.id % 2).to_parquet(path)
    return spark.read.parquet(str(path))


def test_every_param_has_a_keyword_a_getter_and_a_setter():
    for param in MultilevelRegression().params:
        name = param.name[0].upper() + param.name[1:]
        values = dict.fromkeys(("seed", "bootstrap", "replicates"), (3, 4))
        values |= {"heldValues": ({"a": "1"}, {"a": "2"}), "level": (0.8, 0.9)}
        first, second = values.get(param.name, "ab")
        stage = MultilevelRegression(**{param.name: first})
        assert getattr(stage, f"get{name}")() == first
        assert getattr(getattr(stage, f"set{name}")(second), f"get{name}")() == second


def test_a_pipeline_is_fitted_saved_over_itself_and_streamed(
    spark, df, train, tmp_path, monkeypatch
):
    stages = [
        VectorAssembler(inputCols=["x", "hours"], outputCol="features"),
        MultilevelRegression(formula=FORMULA, family="gaussian", weightCol="position"),
    ]
    path = os.path.relpath(tmp_path / "pipeline")  # as the JVM reads it, wherever Python goes
    (tmp_path / "else" / "where").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "else" / "where")
    Pipeline(stages=stages).fit(df).save(path)
    loaded = PipelineModel.load(path)
    loaded.write().overwrite().save(path)
    assert loaded.stages[1].getWeightCol() == "position"

    expected = mlh.fit(train, FORMULA, "gaussian", weights="position").predict(train)
    stream = spark.readStream.schema(df.schema).parquet(df.inputFiles()[0].rpartition("/")[0])
    writer = loaded.transform(stream).writeStream.format("memory").queryName("scored")
    writer.option("checkpointLocation", str(tmp_path / "state"))
    writer.trigger(availableNow=True).start().awaitTermination()
    scored = spark.table("scored").toPandas().sort_values("id", ignore_index=True)
    assert_frame_equal(scored[ADDED], expected[ADDED], rtol=1e-5)
    assert list(scored.features[5]) == [train.x[5], train.hours[5]]


def test_cross_validation_finds_the_hierarchy_that_matters(df, tmp_path):
    stage = MultilevelRegression(formula="click ~ (1 | hours)")
    formulas = ["click ~ (1 | hours)", "click ~ (1 | site)"]
    tuned = CrossValidator(
        estimator=stage,
        estimatorParamMaps=[{stage.formula: formula} for formula in formulas],
        evaluator=BinaryClassificationEvaluator(rawPredictionCol="prediction", labelCol="click"),
        numFolds=2,
        foldCol="fold",
    ).fit(df)
    assert tuned.avgMetrics[0] < 0.55 < tuned.avgMetrics[1]
    tuned.save(str(tmp_path / "tuned"))
    loaded = CrossValidatorModel.load(str(tmp_path / "tuned"))
    assert loaded.bestModel.getFormula() == loaded.bestModel.summary["formula"] == formulas[1]
    assert loaded.getEstimator().uid == stage.uid


def test_the_new_columns_can_be_renamed_or_left_out(df, models):
    stage = MultilevelRegressionModel(models["binomial"]).setPredictionCol("p.hat").setLowerCol("")
    scored = stage.transform(df)
    assert scored.columns == [*df.columns, "p.hat", "upper", "depth"]
    with pytest.raises(mlh.InputError, match="would appear twice"):
        stage.transform(scored)
    with pytest.raises(mlh.InputError, match="set the formula"):
        MultilevelRegression().fit(df)


def test_a_failed_overwrite_keeps_the_old_model(spark, models, tmp_path, monkeypatch):
    path = str(tmp_path / "stage")
    old, new = (MultilevelRegressionModel(models[name]) for name in ("binomial", "poisson"))
    old.setPredictionCol("rate").save(path)
    with pytest.raises(mlh.InputError, match="overwrite"):
        new.save(path)
    with pytest.raises(mlh.InputError, match="other than an estimator"):
        MultilevelRegression().write().overwrite().save(path)
    with pytest.raises(mlh.InputError, match=r"not a MultilevelRegression$"):
        MultilevelRegression.load(path)

    def fail(*_):
        raise OSError("the disk is full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr("pyarrow.parquet.ParquetWriter.write_table", fail)
        new.write().overwrite().save(path)
    kept = MultilevelRegressionModel.load(path)
    assert (kept.uid, kept.getPredictionCol(), kept.summary) == (old.uid, "rate", old.summary)
    new.write().overwrite().save(path)
    assert MultilevelRegressionModel.load(path).summary == mlh.load(path).summary() == new.summary


def test_a_loaded_model_gives_the_stage_its_own_params(data, tmp_path):
    text = "TICKS ~ YEAR + (1 | LOCATION)"
    mlh.fit(data / "grouseticks.csv", text, "poisson", method="kf", seed=3).save(tmp_path / "m")
    stage = MultilevelRegressionModel(mlh.load(tmp_path / "m"))
    assert (stage.getFormula(), stage.getFamily(), stage.getMethod()) == (text, "poisson", "kf")
    assert (stage.getTrialsCol(), stage.getSeed(), stage.getBadRows()) == (None, 3, "fail")
