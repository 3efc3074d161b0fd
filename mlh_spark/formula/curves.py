"""The columns of `poly`, `ns` and `bs` at their frozen constants, equal to R's.

`columns` takes an array. `at` takes one number and uses no NumPy, for scoring single rows.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mlh_spark.formula.curve_calls import PolyCall, SplineCall


@dataclass(frozen=True)
class Polynomial:
    """The columns p₁, p₂, … of a three-term recurrence from p₀ = `first`.

    p[j + 1] = ((x − centre − shifts[j]) · p[j] − lags[j] · p[j − 1]) / norms[j]
    """

    centre: float
    first: float
    shifts: tuple[float, ...]
    lags: tuple[float, ...]
    norms: tuple[float, ...]

    @staticmethod
    def of(call: PolyCall, constants: Sequence[float]) -> "Polynomial":
        """The constants are the centre, p₀, the shifts and the norms; raw powers have none."""
        degree = call.width
        if call.raw:
            return Polynomial(0.0, 1.0, (0.0,) * degree, (0.0,) * degree, (1.0,) * degree)
        centre, first, *rest = constants
        shifts, norms = tuple(rest[:degree]), tuple(rest[degree:])
        if len(norms) != degree:
            raise ValueError("a polynomial's constants do not suit its degree")
        return Polynomial(centre, first, shifts, (0.0, *norms[:-1]), norms)

    def at(self, x: float) -> list[float]:
        x, before, last, found = x - self.centre, 0.0, self.first, []
        for shift, lag, norm in zip(self.shifts, self.lags, self.norms, strict=True):
            before, last = last, ((x - shift) * last - lag * before) / norm
            found.append(last)
        return found

    def columns(self, x: np.ndarray) -> np.ndarray:
        """(width, n)"""
        return np.array(self.at(x))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Spline:
    """Polynomials in (x − origin) / unit on each piece of the line, the two outer ones included."""

    breaks: tuple[float, ...]  # x is in the piece whose number is that of the breaks ≤ x
    origins: tuple[float, ...]
    unit: float
    coefficients: np.ndarray  # (pieces, powers, width), from the power 0 up

    @staticmethod
    def of(call: SplineCall, constants: Sequence[float]) -> "Spline":
        """The constants are all the knots in order, the two boundary knots included."""
        from scipy.interpolate import BSpline
        from scipy.special import factorial

        low, *inner, high = constants
        if len(inner) != call.knot_count or list(constants) != sorted(constants) or low == high:
            raise ValueError("a spline's knots do not suit its df")
        degree, unit, breaks = call.degree, high - low, sorted(set(constants))
        # A knot on the boundary adds a B-spline that is 0 everywhere.
        inside = [knot for knot in inner if low < knot < high]
        knots = (np.array([low] * (degree + 1) + inside + [high] * (degree + 1)) - low) / unit
        choice = np.eye(len(inside) + degree + 1, len(inner) + degree + 1, inner.count(low))
        splines = BSpline(knots, choice[:, 0 if call.intercept else 1 :], degree)

        origins = np.array([low, *breaks])
        powers = range(degree + 1)
        taylor = np.stack([splines((origins - low) / unit, k) / factorial(k) for k in powers], 1)
        if call.natural:  # straight beyond the boundary, and with no curvature on it
            curvature = 2 * taylor[[0, -1], 2].T + 0.0
            taylor = taylor @ np.linalg.qr(curvature, mode="complete")[0][:, 2:]
            taylor[[0, -1], 2:] = 0
        return Spline(tuple(breaks), tuple(origins.tolist()), unit, taylor)

    def at(self, x: float) -> list[float]:
        piece = bisect_right(self.breaks, x)
        t, found = (x - self.origins[piece]) / self.unit, []
        for coefficients in self._highest_first[piece]:
            value = 0.0
            for coefficient in coefficients:
                value = value * t + coefficient
            found.append(value)
        return found

    def columns(self, x: np.ndarray) -> np.ndarray:
        """(width, n)"""
        piece = np.searchsorted(self.breaks, x, side="right")
        t = (x - np.take(self.origins, piece)) / self.unit
        values = np.zeros((self.coefficients.shape[2], len(x)))
        for coefficients in self.coefficients.transpose(1, 2, 0)[::-1]:
            values *= t
            values += coefficients.take(piece, axis=1)
        return values

    @cached_property
    def _highest_first(self) -> list[list[list[float]]]:
        return self.coefficients.transpose(0, 2, 1)[..., ::-1].tolist()


Curve = Polynomial | Spline


@lru_cache(maxsize=64)
def frozen_curve(call: PolyCall | SplineCall, constants: tuple[float, ...]) -> Curve:
    """Raises ValueError if the constants do not suit the call."""
    if isinstance(call, PolyCall):
        return Polynomial.of(call, constants)
    return Spline.of(call, constants)
