"""The estimator and its model: thin wrappers of `mlh_spark.fit` and `Model.predict`."""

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
from mlh_spark.messages import called_from
from mlh_spark.ml.params import FittingParams, FittingSetters, ScoringParams
from mlh_spark.ml.persistence import EstimatorWriter, ModelReader, ModelWriter, StageReader
from mlh_spark.model.summary import Summary


class MultilevelRegressionModel(SparkModel, FittingParams, ScoringParams, MLReadable, MLWritable):
    """A fitted stage, whose `transform` adds the columns of `Model.predict`.

    It has the estimator's params. Those that `transform` reads can still be set.

    Parameters
    ----------
    model : mlh_spark.Model
        Any fitted model. It stays at `.model`, for `evaluate`, `rank`, `effects` and `report`.
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model
        spec = model.fitted.encoding.spec
        own = {
            "formula": spec.formula,
            "family": spec.family,
            "method": model.fitted.method,
            "trialsCol": spec.trials,
            "weightCol": spec.weights,
            "precisionCol": spec.precision,
            "positive": spec.positive,
            "coarse": spec.coarse,
            "seed": model.fitted.diagnostics.get("seed"),
        }
        self._set(**{name: value for name, value in own.items() if value is not None})

    @property
    def summary(self) -> Summary:
        """The estimates, as `Model.summary` gives them."""
        return self.model.summary()

    @called_from("estimator")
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
        scored = self.model.predict(
            dataset,
            set=self.getHeldValues(),
            unseen=self.getUnseen(),
            level=self.getLevel(),
            bad_rows=self.getBadRows(),
            prefix="__mlh_new_",
        )
        names = [*scored.columns[: -len(added)], *added]  # with any held column that was absent
        wanted = [True] * (len(names) - len(added)) + added
        places = compress(bridge.positions(len(wanted)), wanted)
        return bridge.by_position(scored).select(*places).toDF(*compress(names, wanted))

    def write(self) -> ModelWriter:
        """Prepare to save this stage, as a model's folder with Spark's `metadata` in it.

        Returns
        -------
        MLWriter
            A writer whose `overwrite()` deletes nothing until the new model is whole.
        """
        return ModelWriter(self, self.model)

    @classmethod
    def read(cls) -> ModelReader:
        """Prepare to load a saved stage.

        Returns
        -------
        MLReader
            A reader whose `load` raises `InputError` if the folder holds anything else.
        """
        return ModelReader(cls)


class MultilevelRegression(
    Estimator[MultilevelRegressionModel], FittingSetters, ScoringParams, MLReadable, MLWritable
):
    """A multilevel model as a `pyspark.ml` estimator.

    It reads the formula's columns, not a feature vector. Each param has a getter and a setter, as
    in `getFormula` and `setFormula`. `fit` raises `InputError` where `mlh_spark.fit` does.

    Parameters
    ----------
    formula : str
        The model in lme4's notation.
    family : str, default "binomial"
        As in `mlh_spark.fit`.
    method, positive, grid : str, optional
        As in `mlh_spark.fit`.
    trialsCol, weightCol : str, optional
        The columns of binomial trials and of frequency weights.
    precisionCol : str, optional
        For a Gaussian, the column of inverse variances, as `precision` in `mlh_spark.fit`.
    coarse : {"keep", "random", "drop"}, default "keep"
        What becomes of a row whose lower keys are missing.
    plan : {"auto", "driver", "subtrees", "levels"}, default "auto"
        How Spark divides the work.
    solver : {"auto", "exact", "iterative"}, default "auto"
        How several crossed trees are solved, as in `mlh_spark.fit`.
    bootstrap, replicates : int, optional
        As in `mlh_spark.fit`.
    seed : int, default 0
        The seed of every random step.
    badRows : {"fail", "drop"}, default "fail"
        An impossible value raises an error, or its row is left out, in `fit` and `transform`.
    unseen : {"fail", "average", "null"}, default "fail"
        What `transform` does with a new category of a fixed effect, as in `Model.predict`.
    level : float, default 0.95
        The interval's probability.
    heldValues : dict, optional
        Columns that `transform` holds at one value: `predict`'s `set`, a name that `Params` uses.
    predictionCol, lowerCol, upperCol, depthCol : str
        The new columns: by default `prediction`, `lower`, `upper` and `depth`. An empty name
        leaves one out.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlh_spark.ml import MultilevelRegression
    >>> df = spark.createDataFrame(pd.read_csv("tests/data/Pastes.csv"))
    >>> stage = MultilevelRegression(formula="strength ~ (1 | batch/cask)", family="gaussian")
    >>> stage.fit(df).transform(df).columns[-4:]
    ['prediction', 'lower', 'upper', 'depth']
    """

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
        precisionCol: str | None = None,
        positive: str | None = None,
        coarse: str | None = None,
        plan: str | None = None,
        solver: str | None = None,
        bootstrap: int | None = None,
        replicates: int | None = None,
        grid: str | None = None,
        seed: int | None = None,
        badRows: str | None = None,
        unseen: str | None = None,
        level: float | None = None,
        heldValues: dict[str, Any] | None = None,
        predictionCol: str | None = None,
        lowerCol: str | None = None,
        upperCol: str | None = None,
        depthCol: str | None = None,
    ) -> None:
        super().__init__()
        self.setParams(**self._input_kwargs)

    def setParams(self, **values: Any) -> Self:
        """Set params by name.

        Parameters
        ----------
        **values
            The constructor's keywords. None leaves a param as it is.

        Returns
        -------
        MultilevelRegression
            This estimator.
        """
        return self._set(**{name: value for name, value in values.items() if value is not None})

    @called_from("estimator")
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
            precision=self.getPrecisionCol(),
            positive=self.getPositive(),
            coarse=self.getCoarse(),
            bad_rows=self.getBadRows(),
            bootstrap=self.getBootstrap(),
            replicates=self.getReplicates(),
            grid=self.getGrid(),
            seed=self.getSeed(),
            plan=self.getPlan(),
            solver=self.getSolver(),
        )
        stage = MultilevelRegressionModel(model)._resetUid(self.uid)
        stage.clear(stage.method)  # the stage records the estimator's, which may be unset
        return self._copyValues(stage)

    def write(self) -> EstimatorWriter:
        """Prepare to save this estimator's params.

        Returns
        -------
        MLWriter
            A writer that never replaces a folder that holds something else.
        """
        return EstimatorWriter(self)

    @classmethod
    def read(cls) -> StageReader:
        """Prepare to load a saved estimator.

        Returns
        -------
        MLReader
            A reader whose `load` raises `InputError` if the folder holds anything else.
        """
        return StageReader(cls)
