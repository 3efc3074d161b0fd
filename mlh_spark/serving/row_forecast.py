"""`Forecast` for one row. NumPy takes a microsecond a call, so this makes only two of them."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from math import ceil, exp, hypot, log2, sqrt
from typing import NamedTuple

import numpy as np

from mlh_spark.core.families import MAX_EXPONENT
from mlh_spark.core.families.binomial import MAX_SD, MIN_SD, normal_rule
from mlh_spark.encoding.covariates import UNSEEN
from mlh_spark.formula.terms import Variable
from mlh_spark.model.average_category import FactoredColumns
from mlh_spark.model.predictions import Predictor
from mlh_spark.serving.posterior_table import PosteriorTable

CACHED_PATTERNS = 2**14  # combinations of categories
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

    fixed: SparseRow
    random: SparseRow
    direction: list[float] | None  # z in the solver's coordinates, if it needs no number
    spreads: list[tuple[SparseRow, np.ndarray]]  # a `CategorySpread` for each unseen category


class RowForecaster:
    def __init__(self, predictor: Predictor, table: PosteriorTable, slots: Slots) -> None:
        fitted = predictor.fitted
        self._slots, self._factors = slots, list(fitted.encoding.factors)
        self._fixed, self._random = predictor.factored_columns()
        self._spreads = predictor.average.spreads if predictor.average else {}
        self._table, self._basis = table, fitted.random_basis
        self._trees = [
            (tree.first, tree.unseen.tolist(), len(tree.unseen) - 1) for tree in table.trees
        ]
        self._deviate = predictor.options.deviate
        self._mean, average = _LINKS[fitted.family.link_name]
        self._average = average if fitted.averaged else None
        self._clip = fitted.family.clip
        self._lowest, self._highest = self._clip(np.array([-np.inf, np.inf])).tolist()
        self._pattern = lru_cache(CACHED_PATTERNS)(self._make_pattern)

    def rates(
        self,
        places: tuple[int, ...],
        numbers: Sequence[float],
        offset: float,
        found: Sequence[tuple[int, int, int]],
    ) -> Rates:
        """The prediction and its interval. `found` has `NodeLookup.find`'s answer in each tree."""
        fixed, random, z, spreads = self._pattern(places)
        if z is None:
            z = np.dot(random.at(numbers), self._basis).tolist()
        table, q = self._table, len(z)
        rows, weights = fixed.columns.copy(), fixed.at(numbers)
        for (first, unseen, levels), (node, known, named) in zip(self._trees, found):  # noqa: B905
            rows += range(first + node * q, first + node * q + q)
            weights += z
            if known < levels:
                rows += range(unseen[known][named], unseen[known][named] + q)
                weights += z
        total = np.array(weights).dot(table.rows.take(rows, 0))
        if len(total) <= _FEW:
            sums = total.tolist()
            shared, lever = hypot(*sums[table.draws]) ** 2, hypot(*sums[table.lever]) ** 2
        else:
            sums, draws, levers = total[: 1 + q].tolist(), total[table.draws], total[table.lever]
            shared, lever = float(draws.dot(draws)), float(levers.dot(levers))
        own = sums[1] * z[0] if q == 1 else sum(map(float.__mul__, sums[table.own], z))
        centre, effects = sums[0] + offset, own + shared if own > 0 else shared
        for columns, loading in spreads:
            lever += hypot(*np.dot(columns.at(numbers), loading).tolist()) ** 2

        mean, reach = self._mean, self._deviate * sqrt(effects + lever)
        prediction = self._average(centre, effects) if self._average else mean(centre)
        rates = prediction, mean(centre - reach), mean(centre + reach)
        if self._lowest < min(rates) and max(rates) < self._highest:
            return rates
        return tuple(self._clip(np.array(rates)).tolist())

    def _make_pattern(self, places: tuple[int, ...]) -> CategoryPattern:
        known, slots = dict(zip(self._factors, places, strict=True)), self._slots
        random = SparseRow.of(self._random, known, slots, dense=True)
        direction = None if random.products else np.dot(random.weights, self._basis).tolist()
        spreads = [
            (SparseRow.of(columns, known, slots, dense=True), loading)
            for variable, (columns, loading) in self._spreads.items()
            if known[variable] == UNSEEN
        ]
        return CategoryPattern(SparseRow.of(self._fixed, known, slots), random, direction, spreads)


def _bounded_exp(value: float) -> float:
    return exp(value if value < MAX_EXPONENT else MAX_EXPONENT)


def _logistic(value: float) -> float:
    odds = exp(value if value < MAX_EXPONENT else MAX_EXPONENT)
    return odds / (1 + odds)


def _average_logistic(centre: float, variance: float) -> float:
    """`Binomial.average_mean`, by the same rule."""
    low, sd, average = -abs(centre), sqrt(variance), 0.0
    tilted = low + variance / 2
    middle = -low - variance if tilted < 0 else low
    for point, weight in _rule(ceil(log2(min(max(sd, MIN_SD), MAX_SD)))):
        against = -middle - point * sd
        average += weight / (1 + exp(against if against < MAX_EXPONENT else MAX_EXPONENT))
    if tilted < 0:
        average *= exp(tilted)
    return 1 - average if centre > 0 else average


@lru_cache
def _rule(grade: int) -> list[tuple[float, float]]:
    return list(zip(*(part.tolist() for part in normal_rule(2.0**grade)), strict=True))


# For each link, `Family.mean` and `Family.average_mean` of single numbers.
_LINKS: dict[str, tuple[Callable[[float], float], Callable[[float, float], float]]] = {
    "identity": (float, lambda centre, _: centre),
    "log": (_bounded_exp, lambda centre, variance: _bounded_exp(centre + variance / 2)),
    "logit": (_logistic, _average_logistic),
}
