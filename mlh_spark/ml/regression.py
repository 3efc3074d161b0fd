"""The estimator and its model: thin covers over `mlh_spark.fit` and `Model.predict`."""

import logging
from itertools import compress
from typing import Any, Self

from pyspark import keyword_only
from pyspark.ml import Estimator
from pyspark.ml import Model as SparkModel
from pyspark.ml.util import MLReadable, MLWritable
from pyspark.sql import DataFrame

from mlh_spark.api.fit import fit
from mlh_spark.api.model import Model
from mlh_spark.engines.spark import bridge
from mlh_spark.errors import InputError
from mlh_spark.ml.params import FittingParams, FittingSetters, ScoringParams
from mlh_spark.ml.persistence import EstimatorWriter, ModelReader, ModelWriter, StageReader
from mlh_spark.model.summary import Summary

log = logging.getLogger(__name__)


class MultilevelRegressionModel(SparkModel, FittingParams, ScoringParams, MLReadable, MLWritable):
    """A fitted stage. `model` is the `mlh_spark.Model` inside, for `evaluate`, `rank` and more."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    @property
    def summary(self) -> Summary:
        return self.model.summary()

    def _transform(self, dataset: DataFrame) -> DataFrame:
        added = [
            self.getPredictionCol(),
            self.getLowerCol(),
            self.getUpperCol(),
            self.getDepthCol(),
        ]
        taken = [name.lower() for name in dataset.columns]
        for name in filter(None, added):
            if name.lower() in taken:
                raise InputError(
                    f"the column {name!r} would appear twice; give the new one another name with "
                    "predictionCol, lowerCol, upperCol or depthCol"
                )
            taken.append(name.lower())
        scored = self.model.predict(dataset, bad_rows=self.getBadRows(), prefix="__mlh_new_")
        wanted = [True] * len(dataset.columns) + added
        places = compress(bridge.positions(len(wanted)), wanted)
        return (
            bridge.by_position(scored).select(*places).toDF(*dataset.columns, *filter(None, added))
        )

    def write(self) -> ModelWriter:
        return ModelWriter(self, self.model)

    @classmethod
    def read(cls) -> ModelReader:
        return ModelReader(cls)


class MultilevelRegression(
    Estimator[MultilevelRegressionModel], FittingSetters, ScoringParams, MLReadable, MLWritable
):
    """A multilevel model as an estimator. It reads the formula's columns, not a feature vector."""

    _input_kwargs: dict[str, Any]

    @keyword_only
    def __init__(
        self,
        *,
        formula: str | None = None,
        family: str | None = None,
        method: str | None = None,
        trialsCol: str | None = None,
        weightCol: str | None = None,
        positive: str | None = None,
        coarse: str | None = None,
        plan: str | None = None,
        bootstrap: int | None = None,
        replicates: int | None = None,
        grid: str | None = None,
        seed: int | None = None,
        badRows: str | None = None,
        predictionCol: str | None = None,
        lowerCol: str | None = None,
        upperCol: str | None = None,
        depthCol: str | None = None,
    ) -> None:
        super().__init__()
        self.setParams(**self._input_kwargs)

    def setParams(self, **values: Any) -> Self:
        """Set params by name. None leaves a param as it is."""
        return self._set(**{name: value for name, value in values.items() if value is not None})

    def _fit(self, dataset: DataFrame) -> MultilevelRegressionModel:
        if not self.isSet(self.formula):
            raise InputError("set the formula, as in formula='click ~ x + (1 | site/page)'")
        model = fit(
            dataset,
            self.getFormula(),
            self.getFamily(),
            method=self.getMethod(),
            trials=self.getTrialsCol(),
            weights=self.optional(self.weightCol),
            positive=self.getPositive(),
            coarse=self.getCoarse(),
            bad_rows=self.getBadRows(),
            bootstrap=self.getBootstrap(),
            replicates=self.getReplicates(),
            grid=self.getGrid(),
            seed=self.getSeed(),
            plan=self.getPlan(),
        )
        for warning in model.fitted.warnings:
            log.warning("%s", warning)
        return self._copyValues(MultilevelRegressionModel(model)._resetUid(self.uid))

    def write(self) -> EstimatorWriter:
        return EstimatorWriter(self)

    @classmethod
    def read(cls) -> StageReader:
        return StageReader(cls)
