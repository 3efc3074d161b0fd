"""Fitting with weights that halve as the days age.

No weighting of rows gives an unbiased residual variance V. A node whose weights w sum to W has an
expected weighted sum of squares of V (W − Σw² / W). Frequency weights divide that by W − 1, which
is too little, and precision weights by n − 1, which is too much. A family's shape is misjudged in
the same way. So these models take their variances from whole rows of the latest days, and the
weights act on the coefficients and the nodes.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa

from mlh_spark.api.model import Model
from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.core.families import FAMILIES
from mlh_spark.encoding.curve_constants import freeze_curves
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions
from mlh_spark.methods.fixed_variances import FixedVariances, OtherTerms
from mlh_spark.model.fitted import Fitted
from mlh_spark.ops.recipe import Recipe
from mlh_spark.ops.window import day_numbers, on_days

WEIGHT = "__mlh_weight"
MIN_WEIGHT = 1e-9  # a weight that rounded to 0 would take its categories out of the model
MIN_FREEDOM = 2000  # rows beyond the nodes, for a residual sd within about 1.6%
_FRACTIONAL = "no whole share of its weight"  # a warning that the decay itself would cause
_WEIGHTED_VARIANCES = (
    "the unweighted rows gave no fit of the same terms, so the variances come from rows weighted "
    "by half_life_days, which overstates the rows' scatter where a node has few"
)


@dataclass(frozen=True)
class DecayedFit:
    """The rows are judged by the user's own rules, and the model does not ask for the weights."""

    recipe: Recipe
    rows: Frame  # of the `days`
    days: Sequence[date]
    encoding: Encoding
    half_life: float
    row_warnings: list[str]

    def fit(self, start: Fitted | None) -> Model:
        """Curves are frozen first, so that their knots span all the days."""
        recipe = self.recipe._replace(spec=freeze_curves(self.rows, self.encoding).spec)
        return replace(self, recipe=recipe)._fit(start)

    def _fit(self, start: Fitted | None) -> Model:
        family = FAMILIES[self.encoding.family]
        if not family.continuous and family.shape is None:
            return self._weighted(self.recipe, start)
        for days in self._latest_days():
            with suppress(InputError, OtherTerms):  # these days alone may not support the formula
                whole = self.recipe.fit(on_days(self.rows, days), start).fitted
                if whole.converged and whole.rows - sum(whole.nodes) >= MIN_FREEDOM:
                    return self._with_variances_of(whole)
        with suppress(OtherTerms):
            return self._with_variances_of(self.recipe.fit(self.rows, start).fitted)
        return self._weighted(self.recipe, start, [_WEIGHTED_VARIANCES])

    def _latest_days(self) -> Iterator[Sequence[date]]:
        """As many days as the weights are worth (Kish's effective size), and then ever more."""
        weights = [0.5 ** ((self.days[-1] - day).days / self.half_life) for day in self.days]
        count = max(2, math.ceil(sum(weights) ** 2 / sum(weight**2 for weight in weights)))
        while count < len(self.days):
            yield self.days[-count:]
            count *= 2

    def _with_variances_of(self, whole: Fitted) -> Model:
        method = FixedVariances.of(self.recipe.method, whole.residual_variance)
        recipe = self.recipe._replace(method=method)
        on_own_weights = [text for text in whole.warnings if "--precision" in text]
        return self._weighted(recipe, whole, on_own_weights)

    def _weighted(self, recipe: Recipe, start: Fitted | None, notes: Sequence[str] = ()) -> Model:
        rows, newest = self.rows, self.days[-1].toordinal()
        weigh = partial(_weigh, self.encoding, rows.conventions, newest, self.half_life)
        weighted = rows.map(weigh, rows.schema.append(pa.field(WEIGHT, pa.float64())))
        by_weight = recipe._replace(spec=replace(recipe.spec, weights=WEIGHT))
        nodes = by_weight.fit(weighted, start).nodes
        warnings = [text for text in nodes.fitted.warnings if not _caused_by_decay(text)]
        spec = replace(nodes.fitted.encoding.spec, weights=recipe.spec.weights)
        fitted = replace(
            nodes.fitted,
            encoding=replace(nodes.fitted.encoding, spec=spec),
            warnings=list(dict.fromkeys([*self.row_warnings, *warnings, *notes])),
        )
        return Model(NodeStore(fitted, nodes.frame(), nodes.spark))


def _caused_by_decay(warning: str) -> bool:
    return WEIGHT in warning or _FRACTIONAL in warning


def _weigh(
    encoding: Encoding, conventions: Conventions, newest: int, half_life: float, table: pa.Table
) -> pa.Table:
    validator = encoding.read(table, conventions).validator
    weight = np.maximum(0.5 ** ((newest - day_numbers(table)) / half_life), MIN_WEIGHT)
    if validator.weights is not None:
        weight *= validator.weights
    return table.append_column(WEIGHT, to_arrow(weight)).filter(to_arrow(validator.usable))
