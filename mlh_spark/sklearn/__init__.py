"""scikit-learn estimators: a classifier, a regressor, and an encoder of hierarchies."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError("mlh_spark.sklearn needs scikit-learn: pip install 'mlh-spark[sklearn]'")

from mlh_spark.sklearn.encoder import MultilevelEncoder
from mlh_spark.sklearn.predictors import MultilevelClassifier, MultilevelRegressor

__all__ = ["MultilevelClassifier", "MultilevelEncoder", "MultilevelRegressor"]
