"""The content of `model.json`: its schema, its migrations, its reader and its writer.

Only what is named here is stored, so the classes in memory are free to change. A change to the
schema needs a new version, a migration, and samples under `tests/saved/`.
"""

from typing import Any

import numpy as np

from mlh_spark.encoding.frozen import Encoding
from mlh_spark.io.documents import Document, DocumentFormat, Keyed, Nullable
from mlh_spark.model.fitted import Fitted

_ENCODING = {
    "formula": str,
    "family": str,
    "trials": Nullable(str),
    "weights": Nullable(str),
    "precision": Nullable(str),
    "positive": Nullable(str),
    "coarse": str,
    "bad_rows": str,
    "constants": Keyed([float]),
    "trees": [[[str]]],
    "factors": Keyed({"labels": [str], "numeric": bool}),
    "outcomes": Nullable(Keyed(str)),
    "numeric_keys": [str],
    "dropped": [int],
    "durations": Nullable([str]),
    "fixed_names": [str],
    "random_names": [str],
    "key_columns": [str],
    "levels": [{"name": str, "width": int, "blocks": [[int]], "tree": int}],
}
_VALUES = {  # each is the attribute of `Fitted` with its name
    "method": str,
    "solver": {"exact", "iterative"},
    "engine": str,
    "plan": Nullable(str),
    "converged": bool,
    "rows": int,
    "nodes": [int],
    "draws": int,
    "mean_response": float,
    "shares": Keyed([float]),
    "mean_offset": Nullable(float),
    "mean_precision": float,
    "log_likelihood": Nullable(float),
    "residual_variance": Nullable(float),
    "shape": Nullable(float),
    "averaged": bool,
    "warnings": [str],
    "diagnostics": dict,
}
_ARRAYS = {  # with their shapes: p fixed columns, q random ones, and the levels
    "fixed_basis": "pp",
    "random_basis": "qq",
    "beta": "p",
    "beta_covariance": "pp",
    "gammas": "lqq",
    "level_covariances": "lqq",
}


def _from_version_1(document: Document) -> Document:
    """Version 1 has one tree, and does not say which columns held durations."""
    model, encoding = document["model"], document["model"]["encoding"]
    encoding["trees"] = [encoding.pop("groupings")]
    encoding["durations"] = None
    encoding["constants"] = {}
    for level in encoding["levels"]:
        level["tree"] = 0
    model.update(solver="exact", draws=0, shares={}, shape=None)
    encoding["precision"] = None
    model.update(mean_offset=None, mean_precision=1.0)
    return document


MODEL_FORMAT = DocumentFormat(
    version=2,
    schema={
        "format": str,
        "written_by": str,
        "model": {"encoding": _ENCODING, **_VALUES, **dict.fromkeys(_ARRAYS, list)},
        "nodes": {"file": str, "rows": int, "checksum": int},
        "checksum": str,
    },
    migrations={1: _from_version_1},
)


def fitted_to_json(fitted: Fitted) -> dict[str, Any]:
    """The value of the key `model`."""
    return {
        "encoding": fitted.encoding.to_json(),
        **{name: getattr(fitted, name) for name in _VALUES},
        **{name: getattr(fitted, name).tolist() for name in _ARRAYS},
    }


def fitted_from_json(stored: dict[str, Any]) -> Fitted:
    """From the key `model` of a document in the current version's form."""
    if (variance := stored["residual_variance"]) is not None and variance <= 0:
        raise ValueError("the fit broke down, with a residual variance of 0 or less; fit it again")
    encoding = Encoding.from_json(stored["encoding"])
    p, q = len(encoding.fixed_names), len(encoding.random_names)
    sizes = {"p": p, "q": q, "l": len(encoding.levels)}
    arrays: dict[str, Any] = {
        name: np.array(stored[name], float).reshape([sizes[axis] for axis in axes])
        for name, axes in _ARRAYS.items()
    }
    return Fitted(encoding=encoding, **{name: stored[name] for name in _VALUES}, **arrays)
