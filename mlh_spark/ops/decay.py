"""Fitting with weights that halve as the days age."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date
from functools import partial

import pyarrow as pa

from mlh_spark.api.model import Model
from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.specification import Specification
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.io.options import Conventions
from mlh_spark.ops.window import day_numbers

WEIGHT = "__mlh_weight"
_FRACTIONAL = "no whole share of its weight"  # a warning that the decay itself would cause


def fit_decayed(
    fit: Callable[[Frame, Specification], Model],
    rows: Frame,
    encoding: Encoding,
    newest: date,
    half_life: float,
    row_warnings: list[str],
) -> Model:
    """The rows are judged by the user's own rules, and the model does not ask for the weights."""
    weigh = partial(_weigh, encoding, rows.conventions, newest.toordinal(), half_life)
    weighted = rows.map(weigh, rows.schema.append(pa.field(WEIGHT, pa.float64())))
    nodes = fit(weighted, replace(encoding.spec, weights=WEIGHT)).nodes
    warnings = [warning for warning in nodes.fitted.warnings if _FRACTIONAL not in warning]
    fitted = replace(
        nodes.fitted,
        encoding=replace(nodes.fitted.encoding, spec=encoding.spec),
        warnings=list(dict.fromkeys(row_warnings + warnings)),
    )
    return Model(NodeStore(fitted, nodes.frame(), nodes.spark))


def _weigh(
    encoding: Encoding, conventions: Conventions, newest: int, half_life: float, table: pa.Table
) -> pa.Table:
    validator = encoding.read(table, conventions).validator
    weight = 0.5 ** ((newest - day_numbers(table)) / half_life)
    if validator.weights is not None:
        weight *= validator.weights
    return table.append_column(WEIGHT, to_arrow(weight)).filter(to_arrow(validator.usable))
