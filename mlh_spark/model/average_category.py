"""`--unseen average`: an unseen category is taken for one of the training rows', we know not which.

Each indicator of the factor becomes its category's share, so the row is centred on the average
category. Its variance gains the mean square of x_c − x̄ over the categories c, measured by
ββ' + Cov β in the fixed columns and by the levels' Γ in the random ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlh_spark.encoding.covariates import UNSEEN
from mlh_spark.encoding.frozen import Predictors
from mlh_spark.encoding.observations import Design
from mlh_spark.errors import InputError
from mlh_spark.formula.design import DesignColumn, design_matrix
from mlh_spark.formula.terms import Variable
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.scoring import Forecast, Matches

DENSE_VALUES = 2**22  # of the average's design at one time; it cannot be packed into codes

Shares = Mapping[Variable, np.ndarray]


@dataclass(frozen=True)
class FactoredColumns:
    """Design columns as a numeric part, times one row of a table for each factor."""

    numeric: list[DesignColumn]
    indicators: dict[Variable, np.ndarray]  # (categories + 1, columns); the last is for `UNSEEN`

    @staticmethod
    def of(columns: Sequence[DesignColumn], shares: Shares) -> "FactoredColumns":
        """`shares` has all the model's factors."""
        numeric, indicators = [], dict[Variable, np.ndarray]()
        for number, column in enumerate(columns):
            categorical = {part for part in column.parts if part[0] in shares}
            numeric.append(DesignColumn(column.name, column.parts - categorical))
            for variable, place in categorical:
                if variable not in indicators:
                    indicators[variable] = np.ones((len(shares[variable]) + 1, len(columns)))
                indicators[variable][:, number] = 0
                indicators[variable][[place, UNSEEN], number] = 1, shares[variable][place]  # type: ignore[index]
        return FactoredColumns(numeric, {v: indicators[v] for v in shares if v in indicators})

    def matrix(self, values: Mapping[Variable, np.ndarray], rows: int) -> np.ndarray:
        matrix = design_matrix(self.numeric, values, rows)
        for variable, table in self.indicators.items():
            matrix *= table[values[variable]]
        return matrix


class CategorySpread(NamedTuple):
    """The variance over one factor's categories is |m · `loading`|², for a row m of `columns`."""

    columns: FactoredColumns  # what the factor multiplies: the intercept alone, as a rule
    loading: np.ndarray


@dataclass(frozen=True)
class AverageCategory:
    shares: Shares
    fixed: FactoredColumns
    random: FactoredColumns
    spreads: dict[Variable, CategorySpread]

    @staticmethod
    def of(fitted: Fitted) -> "AverageCategory":
        encoding = fitted.encoding
        shares = {variable: category_shares(fitted, variable) for variable in encoding.factors}
        fixed, random = encoding.fixed_columns, encoding.hierarchy.columns
        p, q = len(fixed), len(random)
        loadings = np.zeros((p + q, 1 + p + q))
        loadings[:p, 0] = fitted.coefficients
        loadings[:p, 1 : 1 + p] = fitted.fixed_basis @ square_root(fitted.beta_covariance)
        loadings[p:, 1 + p :] = fitted.random_basis @ square_root(fitted.gammas.sum(axis=0))
        spreads = {v: _spread(v, [*fixed, *random], loadings, shares) for v in shares}
        return AverageCategory(
            shares, FactoredColumns.of(fixed, shares), FactoredColumns.of(random, shares), spreads
        )

    def replace_unseen(
        self, forecast: Forecast, rows: Predictors, matches: Sequence[Matches]
    ) -> None:
        """Forecast anew, in place, the usable rows that have an unseen category."""
        design, patterns = rows.design, rows.patterns
        unseen = np.any([patterns.values[variable] == UNSEEN for variable in self.spreads], axis=0)
        chosen = np.flatnonzero(unseen[design.pattern] & rows.usable)
        step = max(1, DENSE_VALUES // max(len(self.fixed.numeric), 1))
        for part in (chosen[start : start + step] for start in range(0, len(chosen), step)):
            used, pattern = np.unique(design.pattern[part], return_inverse=True)
            values = patterns.take(used)
            fixed, random = (side.matrix(values, len(used)) for side in (self.fixed, self.random))
            averaged = Design(
                [], design.depth[:, part], pattern, fixed, random, design.offset[used]
            )
            nodes = [Matches(known, node[part]) for known, node in matches]
            found, added = Forecast.of(forecast.fitted, averaged, nodes), np.zeros(len(used))
            for variable, (columns, loading) in self.spreads.items():
                spread = columns.matrix(values, len(used)) @ loading
                added += (values[variable] == UNSEEN) * (spread**2).sum(axis=1)
            forecast.centre[part] = found.centre
            forecast.effect_variance[part] = found.effect_variance
            forecast.variance[part] = found.variance + added[pattern]


def category_shares(fitted: Fitted, variable: Variable) -> np.ndarray:
    """Each category's share of the training rows, counted with their weights and trials."""
    if variable.text in fitted.shares:
        return np.array(fitted.shares[variable.text])
    # Format 1 has no shares, but its basis is the inverse of R, where R'R = X'WX / ΣW. The mean
    # square of an indicator is its share.
    squares = (np.linalg.inv(fitted.fixed_basis) ** 2).sum(axis=0)
    found = dict(zip((c.parts for c in fitted.encoding.fixed_columns), squares, strict=True))
    places = range(len(fitted.encoding.factors[variable].labels))
    shares = np.array([found.get(frozenset([(variable, place)]), np.nan) for place in places])
    if np.isnan(shares).sum() > 1:
        raise InputError(
            f"this model was fitted by release 0.1.0, and does not tell how common each category "
            f"of {variable.name!r} was; fit it again, or use --unseen null"
        )
    return np.nan_to_num(shares, nan=max(1 - np.nansum(shares), 0))


def square_root(covariance: np.ndarray) -> np.ndarray:
    """A lower triangular L with LL' the covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return np.asarray(np.linalg.qr(root.T, mode="r")).T if root.size else root


def _spread(
    variable: Variable, columns: Sequence[DesignColumn], loadings: np.ndarray, shares: Shares
) -> CategorySpread:
    share, effects = shares[variable], dict[DesignColumn, np.ndarray]()
    for column, loading in zip(columns, loadings, strict=True):
        if (place := dict(column.parts).get(variable)) is not None:
            rest = DesignColumn("", column.parts - {(variable, place)})
            if rest not in effects:
                effects[rest] = np.zeros((len(share), len(loading)))
            effects[rest][place] += loading
    stack = np.reshape(list(effects.values()), (len(effects), len(share), loadings.shape[1]))
    centred = np.sqrt(share)[:, None] * (stack - (share @ stack)[:, None])
    flat = centred.reshape(len(effects), len(share) * loadings.shape[1])
    root = np.asarray(np.linalg.qr(flat.T, mode="r")).T if effects else np.zeros((0, 0))
    return CategorySpread(FactoredColumns.of(list(effects), shares), root)
