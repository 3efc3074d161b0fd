"""`Forecast` for one row. NumPy takes a microsecond a call, so this makes few of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from math import ceil, exp, hypot, log2, sqrt
from typing import Any, NamedTuple

import numpy as np

from mlh_spark.core.families import MAX_EXPONENT
from mlh_spark.core.families.binomial import MAX_SD, MIN_SD, normal_rule
from mlh_spark.encoding.covariates import UNSEEN
from mlh_spark.formula.design import INTERCEPT
from mlh_spark.formula.terms import Variable
from mlh_spark.model.average_category import FactoredColumns
from mlh_spark.model.predictions import Predictor
from mlh_spark.serving.posterior_table import PosteriorTable

CACHED_PATTERNS = 2**14  # combinations of categories
_LARGEST_EXPONENT = 709.0  # past it, `exp` raises an error
_FEW = 40  # up to this many numbers, Python's own arithmetic is quicker than NumPy's

Slots = Mapping[tuple[Variable, int | None], int]
Rates = tuple[float, float, float]


class SparseRow(NamedTuple):
    """Some design columns at given categories, before the row's numbers multiply them."""

    columns: list[int]
    weights: list[float]
    products: list[tuple[int, int]]  # a place in `weights`, and the slot of a number for it

    @staticmethod
    def of(
        columns: FactoredColumns, places: Mapping[Variable, int], slots: Slots, dense: bool = False
    ) -> "SparseRow":
        weights = np.ones(len(columns.numeric))
        for variable, table in columns.indicators.items():
            weights *= table[places[variable]]
        kept = list(range(len(weights))) if dense else weights.nonzero()[0].tolist()
        products = [
            (place, slots[part])
            for place, column in enumerate(kept)
            for part in columns.numeric[column].parts
        ]
        return SparseRow(kept, weights[kept].tolist(), sorted(products))

    def at(self, numbers: Sequence[float]) -> list[float]:
        weights = self.weights.copy()
        for place, slot in self.products:
            weights[place] *= numbers[slot]
        return weights


class CategoryPattern(NamedTuple):
    """All of a row's design that follows from its categories."""

    total: np.ndarray | None  # the sum of the fixed columns' rows, if they need no number
    fixed: SparseRow
    random: SparseRow
    spreads: list[tuple[SparseRow, np.ndarray]]  # a `CategorySpread` for each unseen category


@dataclass(frozen=True)
class RowsWithTails:
    """Stands for `PosteriorTable.rows` at their whole width."""

    table: PosteriorTable

    def __getitem__(self, rows: Any) -> np.ndarray:
        table = self.table
        return np.concatenate([table.rows[rows], table.tails[table.tail_of[rows]]], axis=-1)


class RowForecaster:
    def __init__(self, predictor: Predictor, table: PosteriorTable, slots: Slots) -> None:
        fitted = predictor.fitted
        self._slots, self._factors = slots, list(fitted.encoding.factors)
        self._fixed, self._random = predictor.factored_columns()
        self._spreads = predictor.average.spreads if predictor.average else {}
        self._table, self._basis = table, fitted.random_basis
        self._intercepts = (
            fitted.encoding.hierarchy.columns == [INTERCEPT] and self._basis[0, 0] == 1
        )
        self._rows = RowsWithTails(table) if table.tails.size else table.rows
        self._deviate = predictor.options.deviate
        self._mean, average = _LINKS[fitted.family.link_name]
        self._average = average if fitted.averaged else None
        self._clip = fitted.family.clip
        self._limits: list[float] = self._clip(np.array([-np.inf, np.inf])).tolist()
        self._pattern = lru_cache(CACHED_PATTERNS)(self._make_pattern)

    def rates(
        self,
        places: tuple[int, ...],
        numbers: Sequence[float],
        offset: float,
        blocks: list[int],
    ) -> Rates:
        """The prediction and its interval. `blocks` are the first rows of the trees' blocks."""
        total, fixed, random, spreads = self._pattern(places)
        table, rows = self._table, self._rows
        if total is None:
            total = np.array(fixed.at(numbers)).dot(table.fixed.take(fixed.columns, 0))
        if self._intercepts:
            for start in blocks:
                total = total + rows[start]
            own = total.item(1)
        else:
            z = np.array(random.at(numbers)).dot(self._basis)
            q = len(z)
            block = rows[blocks[0] : blocks[0] + q]
            for start in blocks[1:]:
                block = block + rows[start : start + q]
            total = total + z.dot(block)
            own = float(z.dot(total[table.own]))

        if len(total) <= _FEW:
            sums = total.tolist()
            centre, shared, beta_error = (
                sums[0],
                hypot(*sums[table.draws]),
                hypot(*sums[table.beta_error]),
            )
            shared, beta_error = shared * shared, beta_error * beta_error
        else:
            centre, draws, beta_errors = total.item(0), total[table.draws], total[table.beta_error]
            shared, beta_error = float(draws.dot(draws)), float(beta_errors.dot(beta_errors))
        centre += offset
        effects = own + shared if own > 0 else shared
        for columns, loading in spreads:
            spread = np.dot(columns.at(numbers), loading)
            beta_error += float(spread.dot(spread))

        mean, reach = self._mean, self._deviate * sqrt(effects + beta_error)
        prediction = self._average(centre, effects) if self._average else mean(centre)
        lower, upper = mean(centre - reach), mean(centre + reach)
        lowest, highest = self._limits
        if lowest < prediction < highest and lowest < lower and upper < highest:
            return prediction, lower, upper
        return tuple(self._clip(np.array([prediction, lower, upper])).tolist())

    def _make_pattern(self, places: tuple[int, ...]) -> CategoryPattern:
        known, slots = dict(zip(self._factors, places, strict=True)), self._slots
        random = SparseRow.of(self._random, known, slots, dense=True)
        fixed = SparseRow.of(self._fixed, known, slots)
        total = None if fixed.products else fixed.weights @ self._table.fixed[fixed.columns]
        spreads = [
            (SparseRow.of(columns, known, slots, dense=True), loading)
            for variable, (columns, loading) in self._spreads.items()
            if known[variable] == UNSEEN
        ]
        return CategoryPattern(total, fixed, random, spreads)


def _bounded_exp(value: float) -> float:
    return exp(value if value < MAX_EXPONENT else MAX_EXPONENT)


def _logistic(value: float) -> float:
    odds = exp(value if value < MAX_EXPONENT else MAX_EXPONENT)
    return odds / (1 + odds)


def _average_logistic(centre: float, variance: float) -> float:
    """`Binomial.average_mean`, by the same rule."""
    low, sd, average = -abs(centre), sqrt(variance), 0.0
    tilted = low + variance / 2
    start = low + variance if tilted < 0 else -low
    grade = MIN_SD if sd <= MIN_SD else 1 if sd <= 1 else 2 ** ceil(log2(min(sd, MAX_SD)))
    for point, weight in _rule(grade):
        log_odds_against = start - point * sd
        if log_odds_against < _LARGEST_EXPONENT:
            average += weight / (1.0 + exp(log_odds_against))
    if tilted < 0:
        average *= exp(tilted)
    return 1 - average if centre > 0 else average


@cache
def _rule(sd: float) -> list[tuple[float, float]]:
    return list(zip(*(part.tolist() for part in normal_rule(sd)), strict=True))


# For each link, `Family.mean` and `Family.average_mean` of single numbers.
_LINKS: dict[str, tuple[Callable[[float], float], Callable[[float, float], float]]] = {
    "identity": (float, lambda centre, _: centre),
    "log": (_bounded_exp, lambda centre, variance: _bounded_exp(centre + variance / 2)),
    "logit": (_logistic, _average_logistic),
}
