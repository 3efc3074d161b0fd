"""Multilevel models as `pyspark.ml` stages."""

from mlh_spark.ml.regression import MultilevelRegression, MultilevelRegressionModel

__all__ = ["MultilevelRegression", "MultilevelRegressionModel"]
