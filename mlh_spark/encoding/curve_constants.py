"""Find the constants of `scale`, `poly`, `ns` and `bs` from the training rows, on any engine.

As in R, a row counts if the curve's own argument is known, even if the fit leaves it out for some
other missing value. A whole frequency weight counts as that many rows. If any weight is a fraction
or the trials of a proportion, then each row counts once, which is R's rule for all weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.histogram import Histogram
from mlh_spark.arrays.qr_factors import column_norms, merge_qr_factors, qr_factor
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.encoding.quantiles import Summarise, quantiles, value_histogram
from mlh_spark.encoding.row_statistics import ResponseMoments
from mlh_spark.errors import InputError
from mlh_spark.formula.constants import is_frozen
from mlh_spark.formula.curve_calls import PolyCall, ScaleCall, SplineCall, read_curve_call
from mlh_spark.formula.expressions import Expression
from mlh_spark.formula.syntax import Call, refuse, render
from mlh_spark.io.options import Conventions

T = TypeVar("T")

_DEPENDENT = 1e-7  # of a power's norm, what must be left beside the lower powers, as in R
_BLOCK = 2**16  # rows whose powers exist at one time


def freeze_curves(tally: Frame, encoding: Encoding) -> Encoding:
    """The encoding with constants for all its curves. Without curves no row is read."""
    while calls := [
        call
        for call in encoding.spec.parsed.curve_calls
        if call.constants is None and is_frozen(call.arguments[0])
    ]:
        reader = ArgumentReader(encoding, tally.conventions, weighted=True)
        first = _first_pass(tally, reader, calls)
        if not first.whole_weights:
            reader = replace(reader, weighted=False)
            first = _first_pass(tally, reader, calls)
        first.problems.check(encoding.spec.bad_rows)
        found = tuple(
            (render(call), tuple(map(float, _constants(call, spread, partial(reader.fold, tally)))))
            for call, spread in zip(calls, first.spreads, strict=True)
        )
        spec = replace(encoding.spec, constants=encoding.spec.constants + found)
        encoding = replace(encoding, spec=spec)
    return encoding


class ArgumentSpread(NamedTuple):
    moments: ResponseMoments
    histogram: Histogram  # of the values that place the knots


class CurveArguments(NamedTuple):
    """What the first pass finds."""

    spreads: list[ArgumentSpread]
    whole_weights: bool
    problems: RowProblems

    def merge(self, other: "CurveArguments") -> "CurveArguments":
        spreads = [
            ArgumentSpread(mine.moments.merge(its.moments), mine.histogram.merge(its.histogram))
            for mine, its in zip(self.spreads, other.spreads, strict=True)
        ]
        whole = self.whole_weights and other.whole_weights
        return CurveArguments(spreads, whole, self.problems.merge(other.problems))


@dataclass(frozen=True)
class ArgumentReader:
    encoding: Encoding
    conventions: Conventions
    weighted: bool

    def spreads(self, calls: Sequence[Call], table: pa.Table) -> CurveArguments:
        arguments, whole, problems = self._read(calls, table)
        spreads = [
            ArgumentSpread(ResponseMoments.of(*each), _placing(call, value_histogram, *each))
            for call, each in zip(calls, arguments, strict=True)
        ]
        return CurveArguments(spreads, whole, problems)

    def fold(
        self,
        tally: Frame,
        call: Call,
        function: Callable[[np.ndarray, np.ndarray], T],
        merge: Callable[[T, T], T],
    ) -> T:
        """Merge a function of one argument's values and their weights."""
        merged = tally.fold(lambda table: function(*self._read([call], table)[0][0]), merge)
        assert merged is not None, "the first pass found rows"
        return merged

    def _read(
        self, calls: Sequence[Call], table: pa.Table
    ) -> tuple[list[tuple[np.ndarray, np.ndarray]], bool, RowProblems]:
        validator, _, _, responses = self.encoding.read(table, self.conventions)
        problems = RowProblems().merge(validator.problems)
        values = [validator.view().evaluate(Expression.of(call.arguments[0])) for call in calls]
        rows = validator.present & ~validator.impossible
        weight, whole = validator.count.astype(float), True
        if self.weighted and (given := validator.weights) is not None:
            rows &= given > 0
            weight = weight * given
            frequency = (given == np.rint(given)) & (responses.weight == weight)
            whole = bool(frequency[rows].all())
        known = [rows & ~np.isnan(x) for x in values]
        return [(x[k], weight[k]) for x, k in zip(values, known, strict=True)], whole, problems


Fold = Callable[[Call, Callable[[np.ndarray, np.ndarray], T], Callable[[T, T], T]], T]


def _first_pass(tally: Frame, reader: ArgumentReader, calls: Sequence[Call]) -> CurveArguments:
    found = tally.fold(partial(reader.spreads, calls), CurveArguments.merge)
    if found is None:
        raise InputError("the table is empty: it has no rows")
    return found


def _placing(call: Call, summarise: Summarise, x: np.ndarray, weight: np.ndarray) -> Histogram:
    """Summarise the values that place a spline's knots; other curves have none."""
    form = read_curve_call(call)
    kept = np.full(len(x), isinstance(form, SplineCall) and form.knots is None)
    if isinstance(form, SplineCall) and form.boundary:
        kept &= (form.boundary[0] <= x) & (x <= form.boundary[1])
    return summarise(x[kept], weight[kept])


def _constants(call: Call, spread: ArgumentSpread, fold: Fold) -> Sequence[float]:
    form, moments = read_curve_call(call), spread.moments
    if not moments.weight:
        refuse(call, "no row has a usable value for it")
    if isinstance(form, ScaleCall):
        return _scale(call, form, moments)
    if isinstance(form, PolyCall):
        return () if form.raw else _recurrence(call, form.width, moments, fold)
    return _knots(call, form, spread, fold)


def _scale(call: Call, form: ScaleCall, moments: ResponseMoments) -> Sequence[float]:
    centre = moments.mean if form.centre is None else form.centre
    if form.divisor is not None:
        return centre, form.divisor
    _check_varies(call, moments)
    squares = moments.squares + moments.weight * (moments.mean - centre) ** 2
    return centre, np.sqrt(squares / (moments.weight - 1))


def _recurrence(call: Call, degree: int, moments: ResponseMoments, fold: Fold) -> Sequence[float]:
    """The triangular factor of the powers gives the recurrence (Golub and Welsch)."""
    _check_varies(call, moments)
    centre, unit = moments.mean, np.sqrt(moments.squares / moments.weight)

    def factor(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        root = np.zeros((degree + 1, degree + 1))
        for start in range(0, len(x), _BLOCK):
            block = slice(start, start + _BLOCK)
            powers = np.vander((x[block] - centre) / unit, degree + 1, increasing=True)
            root = merge_qr_factors(root, qr_factor(powers * np.sqrt(weight[block, None])))
        return root

    root = fold(call, factor, merge_qr_factors)
    lengths = np.abs(np.diag(root))
    if not (independent := lengths > _DEPENDENT * column_norms(root)).all():
        most = independent.argmin() - 1
        refuse(call, f"its covariate has too few distinct values for a degree above {most}")
    shifts = np.diff(np.diag(root, 1) / np.diag(root)[:-1], prepend=0)
    return centre, 1 / lengths[0], *(unit * shifts), *(unit * lengths[1:] / lengths[:-1])


def _knots(call: Call, form: SplineCall, spread: ArgumentSpread, fold: Fold) -> Sequence[float]:
    if form.boundary is None:
        _check_varies(call, spread.moments)
    low, high = form.boundary or (spread.moments.low, spread.moments.high)
    if form.knots is not None or not form.knot_count:
        knots = form.knots or ()
        if not all(low <= knot <= high for knot in knots):
            refuse(call, f"a knot lies outside the boundary, which is {low:g} to {high:g}")
        return low, *knots, high
    if not len(spread.histogram.keys):
        refuse(call, "no row lies inside its boundary knots")

    def again(summarise: Summarise) -> Histogram:
        return fold(call, partial(_placing, call, summarise), Histogram.merge)

    chances = np.linspace(0, 1, form.knot_count + 2)[1:-1]
    return low, *np.clip(quantiles(spread.histogram, chances, again), low, high), high


def _check_varies(call: Call, moments: ResponseMoments) -> None:
    if moments.low == moments.high:
        refuse(call, f"its covariate is constant ({moments.low:g}); take the term out")
