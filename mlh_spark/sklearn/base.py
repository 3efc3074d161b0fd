"""What the scikit-learn estimators share: X, y and the weights become one table for `mlh.fit`."""

import sys
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from mlh_spark.api.fit import fit_frame
from mlh_spark.api.model import Model
from mlh_spark.encoding.columns import has_column
from mlh_spark.encoding.frozen import model_columns
from mlh_spark.encoding.specification import Specification
from mlh_spark.engines.sources import open_frame
from mlh_spark.errors import InputError
from mlh_spark.formula import parse_formula
from mlh_spark.formula.hierarchy import Trees
from mlh_spark.formula.syntax import Name, render
from mlh_spark.methods import find_method
from mlh_spark.methods.options import Options


class TrainingRows(NamedTuple):
    table: pa.Table  # the formula's columns, the response and any weights
    spec: Specification


class MultilevelEstimator(BaseEstimator):
    """A formula without a response, fitted on the local engine."""

    formula: str
    method: str | None
    solver: str
    coarse: str
    random_state: Any
    model_: Model

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def _training_rows(self, X: Any, y: np.ndarray, weights: Any, family: str) -> TrainingRows:
        self.__dict__.pop("model_", None)  # a fit that fails leaves no older one behind
        response = parse_formula(self.formula).response
        if len(response) > 1 or not all(part.is_column for part in response):
            raise InputError(
                f"y is the response, so start the formula with ~, not {self.formula!r}"
            )
        rows = self._frame(X, reset=True)
        spec = Specification(self.formula, family).for_columns(_names(rows))
        table = _select(rows, spec.predictor_names)
        check_consistent_length(range(len(rows)), y)
        if len(y) < 2:
            raise InputError(f"a model cannot be fitted to {len(y)} sample(s)")

        formula, name = self.formula, response[0].name if response else _unused("y", table)
        if not response:
            formula = f"{render(Name(name))} {formula.lstrip()}"
        elif has_column(table.column_names, name):
            raise InputError(f"{name!r} is the response, so it cannot also be a column of X")
        table, weights_name = table.append_column(name, pa.array(y)), None
        if weights is not None:
            weights_name = _unused("sample_weight", table)
            table = table.append_column(weights_name, pa.array(frequency_weights(weights, len(y))))
        return TrainingRows(
            table, Specification(formula, family, weights=weights_name, coarse=self.coarse)
        )

    def _fit_model(self, rows: TrainingRows, trees: Trees | None = None) -> Model:
        rows.spec.check()
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31)
        method = find_method(self.method, rows.spec.family)
        options = Options(int(seed), solver=self.solver)
        options.check(method.name)
        return fit_frame(open_frame(rows.table), rows.spec, method, options, trees=trees)

    def _new_rows(self, X: Any) -> pa.Table:
        check_is_fitted(self)
        names = self.model_.fitted.encoding.spec.predictor_names
        return _select(self._frame(X, reset=False), names)

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame | pa.Table:
        """X with a name for each column. Those of an array are x0, x1 and so on."""
        if hasattr(X, "sparkSession"):
            raise InputError("X is a Spark frame; use mlh_spark.ml, or collect it with toPandas()")
        if not hasattr(X, "columns"):
            X = pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False, estimator=self))
        elif not isinstance(X, pd.DataFrame):
            X = pa.table(X)
        names = _names(X)
        validate_data(self, pd.DataFrame(columns=names), reset=reset, skip_check_array=True)
        known = list(getattr(self, "feature_names_in_", (f"x{i}" for i in range(len(names)))))
        if names == known:
            return X
        return X.rename_columns(known) if isinstance(X, pa.Table) else X.set_axis(known, axis=1)


def target(estimator: BaseEstimator, y: Any) -> np.ndarray:
    """y as a vector with no missing value."""
    if y is None:
        name = type(estimator).__name__
        raise InputError(f"{name} requires y to be passed, but the target y is None")
    y = column_or_1d(y, warn=True)
    if pd.isna(y).any():
        raise InputError("y contains NaN or another missing value; leave those rows out")
    return y


def numeric_target(y: np.ndarray) -> np.ndarray:
    return check_array(y, dtype=float, ensure_2d=False, input_name="y")


def binary_target(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two classes in order, and whether each row has the second."""
    check_classification_targets(y)
    classes, place = np.unique(y, return_inverse=True)
    if len(classes) > 2:
        raise InputError(
            f"Only binary classification is supported, and y has {len(classes):,} classes; "
            "use OneVsRestClassifier"
        )
    if len(classes) < 2:
        raise InputError("y has no more than one class, so nothing can be fitted")
    return classes, place.astype(np.int8)


def frequency_weights(weights: Any, rows: int) -> np.ndarray:
    if np.ndim(weights := np.asarray(weights)) == 0:
        weights = np.full(rows, weights)
    weights = check_array(weights, dtype=float, ensure_2d=False, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(f"sample_weight has the shape {weights.shape}, but X has {rows:,} rows")
    if not weights.any():
        raise InputError("every sample weight is zero, so nothing can be fitted")
    return weights


def _names(rows: pd.DataFrame | pa.Table) -> list[str]:
    return list(rows.column_names if isinstance(rows, pa.Table) else rows.columns)


def _select(rows: pd.DataFrame | pa.Table, wanted: list[str]) -> pa.Table:
    """Only the columns that the formula reads are converted."""
    names = model_columns(wanted, pa.schema((name, pa.null()) for name in _names(rows)))
    chosen = rows.select(names) if isinstance(rows, pa.Table) else rows[names]
    return open_frame(chosen).collect(sys.maxsize)


def _unused(name: str, table: pa.Table) -> str:
    while has_column(table.column_names, name):
        name += "_"
    return name
