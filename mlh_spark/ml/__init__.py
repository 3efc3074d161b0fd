"""Multilevel models as `pyspark.ml` stages."""

from mlh_spark.ml.pipelines import replace_pipeline
from mlh_spark.ml.regression import MultilevelRegression, MultilevelRegressionModel

__all__ = ["MultilevelRegression", "MultilevelRegressionModel", "replace_pipeline"]
