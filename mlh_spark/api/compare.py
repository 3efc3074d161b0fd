"""`mlh.compare`: models of the same rows, side by side."""

import operator
import os
from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from mlh_spark.api.model import Model, load
from mlh_spark.arrays.buffers import to_numpy
from mlh_spark.errors import InputError
from mlh_spark.messages import warn
from mlh_spark.model.likelihood_ratio import COLUMNS, ModelComparison, NamedFit, check_comparable

if TYPE_CHECKING:
    import pandas as pd


def compare(*models: Model | str | os.PathLike[str]) -> "pd.DataFrame":
    """Compare models by AIC, BIC and likelihood-ratio tests, as lme4's `anova` does.

    Each model is tested against the one with the next fewer parameters. A logged warning says
    where there is no test, where the formulas do not show that the models are nested, and where a
    test is on the boundary. The warnings are also in the frame's `attrs["warnings"]`.

    Parameters
    ----------
    *models : Model or path
        Two or more models of the same rows and response.

    Returns
    -------
    pandas.DataFrame
        A row for each model, from the fewest parameters to the most, indexed by its place among
        the arguments. The columns are `parameters`, `log_likelihood`, `aic`, `bic`, the test's
        `chi_square`, `df` and `p_value`, then `boundary` and `formula`. `boundary` is true where
        the test adds a variance, which makes its p-value conservative.

    Raises
    ------
    InputError
        If the models are of different rows or responses, if they are REML fits with different
        fixed effects, if one does not maximise a likelihood, or if the likelihoods are too rough
        for their difference.

    Examples
    --------
    >>> import mlh_spark as mlh
    >>> small, large = (
    ...     mlh.fit("tests/data/sleepstudy.csv", formula, "gaussian", method="ml")
    ...     for formula in ("Reaction ~ (1 | Subject)", "Reaction ~ Days + (1 | Subject)")
    ... )
    >>> mlh.compare(small, large)[["parameters", "aic", "chi_square"]].round(1)
       parameters     aic  chi_square
    0           3  1916.5         NaN
    1           4  1802.1       116.5
    """
    import pandas as pd

    comparison = compare_models(models)
    warn(comparison["warnings"])
    table = pd.DataFrame(comparison["models"], comparison.order, [*COLUMNS, "formula"])
    table = table.astype(dict.fromkeys(("bic", "chi_square", "df", "p_value"), float))
    table.attrs["warnings"] = comparison["warnings"]
    return table


def compare_models(models: Sequence[Model | str | os.PathLike[str]]) -> ModelComparison:
    """`compare`, as the command prints it. A saved model is named by its path."""
    for model in models:
        if not isinstance(model, Model | str | os.PathLike):
            raise InputError(f"compare takes models or their paths, not a {type(model).__name__}")
    if len(models) < 2:
        raise InputError(f"compare takes two models or more, not {len(models)}")
    named = [
        (f"model {place}", model) if isinstance(model, Model) else (os.fspath(model), load(model))
        for place, model in enumerate(models)
    ]
    fits = [NamedFit(name, model.fitted) for name, model in named]
    check_comparable(fits)
    for (name, one), (other_name, other) in combinations(named, 2):
        if level := _level_that_differs(one, other):
            raise InputError(
                f"{name} and {other_name} cannot be compared: they were fitted to different rows "
                f"or responses (the totals of level {level!r} differ)"
            )
    return ModelComparison(fits)


def _level_that_differs(one: Model, other: Model) -> str | None:
    """Equal totals can hide other rows, as 0s and 1s often do. The nodes' totals show them."""
    specs = one.fitted.encoding.spec, other.fitted.encoding.spec
    if "random" in (spec.coarse for spec in specs) or specs[0].precision != specs[1].precision:
        return None
    levels, other_levels = _levels_by_keys(one), _levels_by_keys(other)
    shared = [keys for keys in levels if keys in other_levels]
    if not shared:
        return None
    keys = max(shared, key=lambda keys: one.fitted.nodes[levels[keys] - 1])
    moments = _node_moments(one, levels[keys]), _node_moments(other, other_levels[keys])
    scale = np.sqrt(np.diag(moments[0]))
    same = (np.abs(moments[0] - moments[1]) <= 1e-9 * np.outer(scale, scale) + 1e-18).all()
    return None if same else one.fitted.encoding.levels[levels[keys] - 1].name


def _levels_by_keys(model: Model) -> dict[frozenset[str], int]:
    """Each level's number, by the columns that name its nodes."""
    return {
        frozenset(tree.key_columns[: level.width]): number
        for tree in model.fitted.encoding.hierarchy.trees
        for number, level in enumerate(tree.levels, tree.first_level + 1)
    }


def _node_moments(model: Model, level: int) -> np.ndarray:
    moments = model.nodes.frame().fold(partial(_table_moments, level), operator.add)
    assert moments is not None
    return moments


def _table_moments(level: int, nodes: pa.Table) -> np.ndarray:
    """The sums of products of 1 and the amounts of a level's nodes."""
    depth, *amounts = (
        to_numpy(nodes[name].combine_chunks()) for name in ("depth", "rows", "size", "total")
    )
    columns = np.array([np.ones(len(depth)), *amounts])[:, depth == level]
    return columns @ columns.T
