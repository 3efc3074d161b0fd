"""The scikit-learn classifier and regressor."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags

from mlh_spark.core.families import FAMILIES
from mlh_spark.errors import InputError
from mlh_spark.messages import warn
from mlh_spark.sklearn.base import (
    MultilevelEstimator,
    binary_target,
    frequency_weights,
    numeric_target,
    target,
)


class MultilevelPredictor(MultilevelEstimator):
    unseen: str

    def _fit(self, X: Any, y: np.ndarray, sample_weight: Any, family: str) -> Self:
        self.model_ = self._fit_model(self._training_rows(X, y, sample_weight, family))
        warn(self.model_.fitted.warnings)
        return self

    def _means(self, X: Any) -> np.ndarray:
        rows = self._new_rows(X)
        scored = self.model_.predict(rows, unseen=self.unseen, prefix="__mlh_")
        means = scored["__mlh_prediction"]
        if means.null_count:
            raise InputError(
                f"{means.null_count:,} of {len(means):,} rows have no prediction, because a "
                "covariate is missing or unknown; impute it first, as with SimpleImputer"
            )
        return np.array(means, float)


class MultilevelClassifier(ClassifierMixin, MultilevelPredictor):
    """A binomial multilevel model of two classes.

    Parameters
    ----------
    formula : str
        The model without its response, as in `~ C(position) + (1 | site/page)`. It names columns
        of X. Those of an array are `x0`, `x1` and so on.
    method : str, optional
        The estimator, as in `mlh_spark.fit`.
    solver : {"auto", "exact", "iterative"}
        For several crossed trees, as in `mlh_spark.fit`.
    coarse : {"keep", "random", "drop"}
        What a fit does with a row whose lower keys are missing, as in `mlh_spark.fit`.
    unseen : {"fail", "average"}
        What a new category of a fixed effect gives. A new node of a hierarchy is always scored.
    random_state : int, RandomState or None
        The seed of every random step.

    Attributes
    ----------
    model_ : mlh_spark.Model
        The fitted model, with its summary, effects and intervals.
    classes_ : ndarray
        The two classes in order. The model is of the second one's probability.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlh_spark.sklearn import MultilevelClassifier
    >>> women = pd.read_csv("tests/data/Contraception.csv")
    >>> classifier = MultilevelClassifier("~ urban + poly(age, 2) + (1 | district)")
    >>> classifier.fit(women.drop(columns="use"), women["use"]).classes_.tolist()
    ['N', 'Y']
    """

    def __init__(
        self,
        formula: str,
        *,
        method: str | None = None,
        solver: str = "auto",
        coarse: str = "keep",
        unseen: str = "fail",
        random_state: Any = 0,
    ) -> None:
        self.formula, self.method, self.coarse = formula, method, coarse
        self.solver, self.unseen, self.random_state = solver, unseen, random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : frame or array
            The columns that the formula names; any others are ignored.
        y : array
            One of two classes for each row.
        sample_weight : array, optional
            Frequency weights: weight 2 is two rows.

        Returns
        -------
        MultilevelClassifier
            This estimator.
        """
        self.classes_, success = binary_target(target(self, y))
        if sample_weight is not None:
            binary_target(success[frequency_weights(sample_weight, len(success)) != 0])
        return self._fit(X, success, sample_weight, "binomial")

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability.

        Parameters
        ----------
        X : frame or array
            Rows with the columns of the fit.

        Returns
        -------
        ndarray
            (rows, 2), in the order of `classes_`.
        """
        rate = self._means(X)
        return np.column_stack([1 - rate, rate])

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of the second class.

        Parameters
        ----------
        X : frame or array
            Rows with the columns of the fit.

        Returns
        -------
        ndarray
            The logit of `predict_proba`'s second column.
        """
        limits = np.finfo(float).tiny, 1 - np.finfo(float).epsneg
        return FAMILIES["binomial"].link(np.clip(self._means(X), *limits))

    def predict(self, X: Any) -> np.ndarray:
        """The likelier class.

        Parameters
        ----------
        X : frame or array
            Rows with the columns of the fit.

        Returns
        -------
        ndarray
            One of `classes_` for each row.
        """
        second = self._means(X) > 0.5
        return self.classes_[second.astype(int)]


class MultilevelRegressor(RegressorMixin, MultilevelPredictor):
    """A multilevel model of a measurement or a count.

    Parameters
    ----------
    formula : str
        The model without its response, as in `~ Days + (Days | Subject)`. It names columns of X.
        Those of an array are `x0`, `x1` and so on.
    family : {"gaussian", "poisson", "negbinomial", "gamma", "binomial"}
        The response's distribution. A binomial y is a proportion, with its trials as weights.
    method : str, optional
        The estimator, as in `mlh_spark.fit`.
    solver : {"auto", "exact", "iterative"}
        For several crossed trees, as in `mlh_spark.fit`.
    coarse : {"keep", "random", "drop"}
        What a fit does with a row whose lower keys are missing, as in `mlh_spark.fit`.
    unseen : {"fail", "average"}
        What a new category of a fixed effect gives. A new node of a hierarchy is always scored.
    random_state : int, RandomState or None
        The seed of every random step.

    Attributes
    ----------
    model_ : mlh_spark.Model
        The fitted model, with its summary, effects and intervals.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlh_spark.sklearn import MultilevelRegressor
    >>> sleep = pd.read_csv("tests/data/sleepstudy.csv")
    >>> X, y = sleep[["Days", "Subject"]], sleep["Reaction"]
    >>> round(MultilevelRegressor("~ Days + (Days | Subject)").fit(X, y).score(X, y), 2)
    0.83
    """

    def __init__(
        self,
        formula: str,
        family: str = "gaussian",
        *,
        method: str | None = None,
        solver: str = "auto",
        coarse: str = "keep",
        unseen: str = "fail",
        random_state: Any = 0,
    ) -> None:
        self.formula, self.family, self.method, self.coarse = formula, family, method, coarse
        self.solver, self.unseen, self.random_state = solver, unseen, random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : frame or array
            The columns that the formula names; any others are ignored.
        y : array
            A number for each row.
        sample_weight : array, optional
            Frequency weights: weight 2 is two rows.

        Returns
        -------
        MultilevelRegressor
            This estimator.
        """
        return self._fit(X, numeric_target(target(self, y)), sample_weight, self.family)

    def predict(self, X: Any) -> np.ndarray:
        """The expected response.

        Parameters
        ----------
        X : frame or array
            Rows with the columns of the fit.

        Returns
        -------
        ndarray
            `Model.predict`'s `prediction` for each row.
        """
        return self._means(X)
