"""A scikit-learn transformer from hierarchies to smoothed numeric features."""

import logging
import sys
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import TransformerMixin
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from mlh_spark.api.model import Model
from mlh_spark.engines.sources import open_frame
from mlh_spark.errors import InputError
from mlh_spark.messages import warn
from mlh_spark.model.features import feature_names, row_features
from mlh_spark.model.predictions import Predictor, ScoringOptions
from mlh_spark.sklearn.base import (
    MultilevelEstimator,
    TrainingRows,
    binary_target,
    numeric_target,
    target,
)

log = logging.getLogger(__name__)


class MultilevelEncoder(TransformerMixin, MultilevelEstimator):
    """Turns hierarchies into a few smoothed columns, as for a boosted-tree model.

    There is a column for each level and random term: the posterior mean effect, on the link's
    scale, of the row's path down to that level. A new node has its parent's. The last column,
    `linear_predictor`, adds up all trees and the fixed terms, with the average for a new category.

    `fit_transform` encodes each fold by a model of the other folds, so that no row sees its own
    response. `transform` uses the model of all rows, so `fit(X, y).transform(X)` differs.

    Parameters
    ----------
    formula : str
        The model without its response, as in `~ (1 | user) + (1 | site/page)`. It names columns
        of X. Those of an array are `x0`, `x1` and so on.
    family : str
        As in `mlh_spark.fit`. "auto" is "binomial" if y has two values, and "gaussian" otherwise.
    cv : int or splitter
        The number of shuffled folds, or a splitter that holds every row out once.
    method : str, optional
        The estimator, as in `mlh_spark.fit`.
    solver : {"auto", "exact", "iterative"}
        For several crossed trees, as in `mlh_spark.fit`.
    coarse : {"keep", "random", "drop"}
        What a fit does with a row whose lower keys are missing, as in `mlh_spark.fit`.
    random_state : int, RandomState or None
        The seed of the folds and of every other random step.

    Attributes
    ----------
    model_ : mlh_spark.Model
        The model of all the training rows.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlh_spark.sklearn import MultilevelEncoder
    >>> pastes = pd.read_csv("tests/data/Pastes.csv")
    >>> encoder = MultilevelEncoder("~ (1 | batch/cask)").set_output(transform="pandas")
    >>> list(encoder.fit_transform(pastes[["batch", "cask"]], pastes["strength"]))
    ['batch_effect', 'cask_effect', 'linear_predictor']
    """

    def __init__(
        self,
        formula: str,
        family: str = "auto",
        *,
        cv: Any = 5,
        method: str | None = None,
        solver: str = "auto",
        coarse: str = "keep",
        random_state: Any = 0,
    ) -> None:
        self.formula, self.family, self.cv, self.solver = formula, family, cv, solver
        self.method, self.coarse, self.random_state = method, coarse, random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family not in ("auto", "gaussian")
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model of all rows. To encode these same rows, use `fit_transform`.

        Parameters
        ----------
        X : frame or array
            The columns that the formula names; any others are ignored.
        y : array
            A number, or one of two classes, for each row.
        sample_weight : array, optional
            Frequency weights: weight 2 is two rows.

        Returns
        -------
        MultilevelEncoder
            This estimator.
        """
        self._fit_all(self._read(X, y, sample_weight))
        return self

    def fit_transform(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> np.ndarray:
        """Fit, and encode each fold by a model that has seen none of its responses.

        Parameters
        ----------
        X : frame or array
            The columns that the formula names; any others are ignored.
        y : array
            A number, or one of two classes, for each row.
        sample_weight : array, optional
            Frequency weights: weight 2 is two rows.
        groups : array, optional
            For a splitter such as `GroupKFold`.

        Returns
        -------
        ndarray
            (rows, features), with the columns of `get_feature_names_out`.
        """
        rows = self._read(X, y, sample_weight)
        folds = self._folds(rows, groups)
        self._fit_all(rows)
        encoding = self.model_.fitted.encoding
        encoded = np.empty((len(rows.table), len(feature_names(encoding))))
        for number, (training, held_out) in enumerate(folds, 1):
            log.info("fold %d of %d", number, len(folds))
            try:  # no warm start: even that would carry a trace of the held-out responses
                others = rows._replace(table=rows.table.take(training))
                model = self._fit_model(others, encoding.trees)
            except InputError as error:
                raise InputError(f"without the rows of fold {number}, {error}") from None
            if not model.fitted.converged:
                warn([f"the fit without fold {number} did not converge"])
            encoded[held_out] = self._encode(model, rows.table.take(held_out))
        return encoded

    def transform(self, X: Any) -> np.ndarray:
        """Encode new rows.

        Parameters
        ----------
        X : frame or array
            Rows with the columns of the fit.

        Returns
        -------
        ndarray
            (rows, features). `linear_predictor` is NaN where a covariate is missing.
        """
        rows = self._new_rows(X)
        return self._encode(self.model_, rows)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the encoded columns.

        Parameters
        ----------
        input_features : array, optional
            If given, it must name the columns of the fit.

        Returns
        -------
        ndarray
            `page_effect` for a level's intercept, `page_effect[x]` for a slope, and last
            `linear_predictor`.
        """
        check_is_fitted(self)
        if input_features is not None:
            known, count = getattr(self, "feature_names_in_", input_features), self.n_features_in_
            if not np.array_equal(known, input_features):
                raise InputError("input_features is not equal to feature_names_in_")
            if len(input_features) != count:
                raise InputError(f"input_features should have length equal to {count}")
        return np.array(feature_names(self.model_.fitted.encoding), object)

    def _read(self, X: Any, y: Any, sample_weight: Any) -> TrainingRows:
        y, family = target(self, y), self.family
        labels = pd.api.types.infer_dtype(y) == "string"
        if family == "auto":
            family = "binomial" if labels or len(pd.unique(y)) == 2 else "gaussian"
            y = y == y.max() if family == "binomial" and not labels else y
        y = binary_target(y)[1] if labels and family == "binomial" else numeric_target(y)
        return self._training_rows(X, y, sample_weight, family)

    def _fit_all(self, rows: TrainingRows) -> None:
        self.model_ = self._fit_model(rows)
        warn(self.model_.fitted.warnings)

    def _folds(self, rows: TrainingRows, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        """Unless the user asks otherwise, the folds do not depend on the responses."""
        splitter, count = self.cv, len(rows.table)
        if isinstance(splitter, Integral):
            splitter = KFold(splitter, shuffle=True, random_state=self.random_state)
        y = rows.table[rows.spec.parsed.response[0].name].to_numpy()
        folds = list(check_cv(splitter).split(np.empty((count, 0)), y, groups))
        held_out = np.sort(np.concatenate([held for _, held in folds]))
        overlap = any(np.isin(training, held).any() for training, held in folds)
        if overlap or not np.array_equal(held_out, np.arange(count)):
            raise InputError("cv must hold every row out exactly once, as KFold and GroupKFold do")
        return folds

    def _encode(self, model: Model, rows: pa.Table) -> np.ndarray:
        """A slope for a category that a fold's model never saw stays at its prior mean, 0."""
        frame, names = open_frame(rows), feature_names(model.fitted.encoding)
        predictor = Predictor(model.fitted, frame.conventions, ScoringOptions(unseen="average"))
        function = partial(row_features, predictor)
        schema = pa.schema((name, pa.float64()) for name in names)
        found = model.nodes.map_rows(frame, function, schema).collect(sys.maxsize)
        assert found is not None
        wanted = feature_names(self.model_.fitted.encoding)
        return found.to_pandas().reindex(columns=wanted, fill_value=0.0).to_numpy(copy=True)
