"""The params that the estimator and its model share."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasPredictionCol, HasSeed, HasWeightCol


def _param(name: str, doc: str, convert: Callable[[Any], Any] = TypeConverters.toString) -> Param:
    return Param(Params._dummy(), name, doc, typeConverter=convert)


def _to_values(values: Any) -> dict[str, Any]:
    """Values by column, of the kinds that a stage's saved JSON can hold."""
    if not isinstance(values, Mapping):
        raise TypeError(f"it takes a dict of values by column, not {values!r}")
    plain = {str(name): x.item() if isinstance(x, np.generic) else x for name, x in values.items()}
    for name, value in plain.items():
        if not isinstance(value, str | int | float | None):
            raise TypeError(f"give {name!r} a number, text or None, not {value!r}")
    return plain


class ScoringParams(HasPredictionCol):
    """What `transform` does. These can be changed on a fitted model too."""

    badRows = _param("badRows", "for an impossible value: fail or drop")
    unseen = _param("unseen", "for a new category of a fixed effect: fail, average or null")
    level = _param("level", "the interval's probability", TypeConverters.toFloat)
    heldValues = _param("heldValues", "columns to hold at one value each, as a dict", _to_values)
    lowerCol = _param("lowerCol", "the column for the interval's lower end; empty for none")
    upperCol = _param("upperCol", "the column for the interval's upper end; empty for none")
    depthCol = _param("depthCol", "the column for the known depth; empty for none")

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(badRows="fail", lowerCol="lower", upperCol="upper", depthCol="depth")
        self._setDefault(unseen="fail", level=0.95, heldValues={})

    def getBadRows(self) -> str:
        """The value of `badRows`."""
        return self.getOrDefault(self.badRows)

    def getUnseen(self) -> str:
        """The value of `unseen`."""
        return self.getOrDefault(self.unseen)

    def getLevel(self) -> float:
        """The value of `level`."""
        return self.getOrDefault(self.level)

    def getHeldValues(self) -> dict[str, Any]:
        """The value of `heldValues`."""
        return self.getOrDefault(self.heldValues)

    def getLowerCol(self) -> str:
        """The value of `lowerCol`."""
        return self.getOrDefault(self.lowerCol)

    def getUpperCol(self) -> str:
        """The value of `upperCol`."""
        return self.getOrDefault(self.upperCol)

    def getDepthCol(self) -> str:
        """The value of `depthCol`."""
        return self.getOrDefault(self.depthCol)

    def setBadRows(self, value: str) -> Self:
        """Set `badRows` to `value`, and return this stage."""
        return self._set(badRows=value)

    def setUnseen(self, value: str) -> Self:
        """Set `unseen` to `value`, and return this stage."""
        return self._set(unseen=value)

    def setLevel(self, value: float) -> Self:
        """Set `level` to `value`, and return this stage."""
        return self._set(level=value)

    def setHeldValues(self, value: Mapping[str, Any]) -> Self:
        """Set `heldValues` to `value`, and return this stage."""
        return self._set(heldValues=value)

    def setPredictionCol(self, value: str) -> Self:
        """Set `predictionCol` to `value`, and return this stage."""
        return self._set(predictionCol=value)

    def setLowerCol(self, value: str) -> Self:
        """Set `lowerCol` to `value`, and return this stage."""
        return self._set(lowerCol=value)

    def setUpperCol(self, value: str) -> Self:
        """Set `upperCol` to `value`, and return this stage."""
        return self._set(upperCol=value)

    def setDepthCol(self, value: str) -> Self:
        """Set `depthCol` to `value`, and return this stage."""
        return self._set(depthCol=value)


class FittingParams(HasWeightCol, HasSeed):
    """What `fit` does. A fitted model keeps these as a record."""

    formula = _param("formula", "the model in lme4's notation")
    family = _param("family", "binomial, gaussian, poisson, negbinomial or gamma")
    method = _param("method", "the estimator; by default the family's")
    trialsCol = _param("trialsCol", "the column of binomial trials")
    precisionCol = _param("precisionCol", "the column of a Gaussian's inverse variances")
    positive = _param("positive", "the label of a success")
    coarse = _param("coarse", "for a path that stops early: keep, random or drop")
    plan = _param("plan", "auto, driver, subtrees or levels")
    solver = _param("solver", "for several trees: auto, exact or iterative")
    bootstrap = _param("bootstrap", "replicates for bootstrap intervals", TypeConverters.toInt)
    replicates = _param("replicates", "replicates in each round of kf-b", TypeConverters.toInt)
    grid = _param("grid", "the sds that kf-c tries, written as for --grid")

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(family="binomial", coarse="keep", plan="auto", solver="auto", seed=0)

    def optional(self, param: Param) -> Any:
        """Read a param that need not be set.

        Parameters
        ----------
        param : Param
            One of this stage's params.

        Returns
        -------
        object
            Its value, or None if it is unset or empty.
        """
        return (self.getOrDefault(param) or None) if self.isDefined(param) else None

    def getFormula(self) -> str:
        """The value of `formula`."""
        return self.getOrDefault(self.formula)

    def getFamily(self) -> str:
        """The value of `family`."""
        return self.getOrDefault(self.family)

    def getMethod(self) -> str | None:
        """The value of `method`, or None."""
        return self.optional(self.method)

    def getTrialsCol(self) -> str | None:
        """The value of `trialsCol`, or None."""
        return self.optional(self.trialsCol)

    def getPrecisionCol(self) -> str | None:
        """The value of `precisionCol`, or None."""
        return self.optional(self.precisionCol)

    def getPositive(self) -> str | None:
        """The value of `positive`, or None."""
        return self.optional(self.positive)

    def getCoarse(self) -> str:
        """The value of `coarse`."""
        return self.getOrDefault(self.coarse)

    def getPlan(self) -> str:
        """The value of `plan`."""
        return self.getOrDefault(self.plan)

    def getSolver(self) -> str:
        """The value of `solver`."""
        return self.getOrDefault(self.solver)

    def getBootstrap(self) -> int | None:
        """The value of `bootstrap`, or None."""
        return self.optional(self.bootstrap)

    def getReplicates(self) -> int | None:
        """The value of `replicates`, or None."""
        return self.optional(self.replicates)

    def getGrid(self) -> str | None:
        """The value of `grid`, or None."""
        return self.optional(self.grid)


class FittingSetters(FittingParams):
    """Only the estimator has these."""

    def setFormula(self, value: str) -> Self:
        """Set `formula` to `value`, and return this stage."""
        return self._set(formula=value)

    def setFamily(self, value: str) -> Self:
        """Set `family` to `value`, and return this stage."""
        return self._set(family=value)

    def setMethod(self, value: str) -> Self:
        """Set `method` to `value`, and return this stage."""
        return self._set(method=value)

    def setTrialsCol(self, value: str) -> Self:
        """Set `trialsCol` to `value`, and return this stage."""
        return self._set(trialsCol=value)

    def setWeightCol(self, value: str) -> Self:
        """Set `weightCol` to `value`, and return this stage."""
        return self._set(weightCol=value)

    def setPrecisionCol(self, value: str) -> Self:
        """Set `precisionCol` to `value`, and return this stage."""
        return self._set(precisionCol=value)

    def setPositive(self, value: str) -> Self:
        """Set `positive` to `value`, and return this stage."""
        return self._set(positive=value)

    def setCoarse(self, value: str) -> Self:
        """Set `coarse` to `value`, and return this stage."""
        return self._set(coarse=value)

    def setPlan(self, value: str) -> Self:
        """Set `plan` to `value`, and return this stage."""
        return self._set(plan=value)

    def setSolver(self, value: str) -> Self:
        """Set `solver` to `value`, and return this stage."""
        return self._set(solver=value)

    def setBootstrap(self, value: int) -> Self:
        """Set `bootstrap` to `value`, and return this stage."""
        return self._set(bootstrap=value)

    def setReplicates(self, value: int) -> Self:
        """Set `replicates` to `value`, and return this stage."""
        return self._set(replicates=value)

    def setGrid(self, value: str) -> Self:
        """Set `grid` to `value`, and return this stage."""
        return self._set(grid=value)

    def setSeed(self, value: int) -> Self:
        """Set `seed` to `value`, and return this stage."""
        return self._set(seed=value)
