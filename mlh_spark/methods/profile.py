"""Profile-likelihood intervals: the values of a quantity that a likelihood-ratio test accepts.

The profile of a quantity g(x) is the largest log-likelihood ℓ among the x with a given g. The
maximum of ℓ(x) − κ (g(x) − t)² / 2 is exactly a point of that profile, whatever κ and t are, and
the profile's slope there is κ (g − t). So the fit's own search, which keeps every covariance
positive semi-definite, finds the points, and Newton's method moves t until the profile has fallen
by z² / 2.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlh_spark.methods.search import maximise
from mlh_spark.methods.steps import Derivatives, Evaluate, Space, inverse

STIFFNESS = 100.0  # κ, in units of the profile's own curvature
CLOSE = 3e-3  # in the root of the deviance; one more Newton step then leaves about its square
MAX_POINTS = 40
FLAT = 1e4  # a profile that has not fallen this many times further out than expected never will


class ProfiledQuantity(NamedTuple):
    """A function of the parameters x, for which an interval is wanted."""

    at: Callable[[np.ndarray], tuple[float, np.ndarray]]  # its value and gradient
    bounds: tuple[float, float] = (-np.inf, np.inf)
    variance: bool = False  # its interval is given for its root, in which the profile is straighter


class ProfilePoint(NamedTuple):
    value: float  # of the quantity, or of its root
    root: float  # of twice the fall of the log-likelihood
    slope: float  # of that root, away from the estimate
    x: np.ndarray


@dataclass(frozen=True)
class LikelihoodProfile:
    """A likelihood with its maximum."""

    evaluate: Evaluate
    space: Space
    x: np.ndarray
    top: Derivatives

    @staticmethod
    def of(evaluate: Evaluate, space: Space, start: np.ndarray) -> "LikelihoodProfile | None":
        """Find the maximum from nearby; None if the search fails."""
        space = replace(space, level=logging.DEBUG)
        outcome = maximise(evaluate, start, replace(space), noise=1e-3)
        if not outcome.converged:
            return None
        return LikelihoodProfile(evaluate, space, outcome.x, evaluate(outcome.x, outcome.goal))

    def interval(self, quantity: ProfiledQuantity, deviate: float) -> tuple[float, float]:
        """Where the deviance has risen by `deviate` squared. An end that is not found is NaN."""
        return self._end(quantity, deviate, -1), self._end(quantity, deviate, 1)

    def _end(self, quantity: ProfiledQuantity, deviate: float, side: int) -> float:
        estimate, gradient = quantity.at(self.x)
        reach = deviate * np.sqrt(gradient @ inverse(self.top.information) @ gradient)
        if quantity.variance:
            estimate = np.sqrt(max(estimate, 0))
            reach = np.sqrt(estimate**2 + reach) - estimate
        bound = quantity.bounds[side > 0]
        if side * (bound - estimate) <= 1e-6 * reach:
            return bound

        last = inner = ProfilePoint(estimate, 0.0, deviate / reach, self.x)
        outer: ProfilePoint | None = None
        for _ in range(MAX_POINTS):
            aim = last.value + side * (deviate - last.root) / last.slope
            if abs(last.root - deviate) < CLOSE:
                return float(np.clip(aim, *quantity.bounds))
            if outer is None:
                furthest = 4 * max(abs(inner.value - estimate), reach)
                aim = inner.value + side * min(side * (aim - inner.value), furthest)
            elif not side * inner.value < side * aim < side * outer.value:
                aim = (inner.value + outer.value) / 2
            if side * aim >= side * bound:
                point = self._towards_bound(quantity, inner, bound, side)
            else:
                slope = min(max(last.slope, 0.1 * deviate / abs(aim - estimate)), 1e9 / reach)
                pull = deviate * slope / (2 * aim if quantity.variance else 1)
                scale = deviate / pull
                target = aim ** (1 + quantity.variance) + side * pull * scale**2 / STIFFNESS
                point = self._point(quantity, last.x, target, scale, side)
            if point is None:
                return np.nan
            last = point
            if point.root > deviate:
                outer = point
                continue
            inner, left = point, abs(bound - point.value)
            near = np.isfinite(bound) and left < 0.02 * abs(bound - estimate)
            if near and point.root + 3 * left * point.slope < deviate:
                return bound
            if outer is None and abs(point.value - estimate) > FLAT * reach:
                return bound
        return np.nan

    def _towards_bound(
        self, quantity: ProfiledQuantity, inner: ProfilePoint, bound: float, side: int
    ) -> ProfilePoint | None:
        """Press against the bound, hard enough to reach it unless the profile falls steeply."""
        scale = abs(bound - inner.value ** (1 + quantity.variance))
        return self._point(quantity, inner.x, bound + side * 0.05 * scale, scale, side)

    def _point(
        self, quantity: ProfiledQuantity, start: np.ndarray, target: float, scale: float, side: int
    ) -> ProfilePoint | None:
        """The point of the profile at which a penalty about `target` holds the quantity."""
        stiffness = STIFFNESS / scale**2

        def penalised(x: np.ndarray, noise: float) -> Derivatives:
            here, (value, gradient) = self.evaluate(x, noise), quantity.at(x)
            return here._replace(
                value=here.value - stiffness * (value - target) ** 2 / 2,
                gradient=here.gradient - stiffness * (value - target) * gradient,
                information=here.information + stiffness * np.outer(gradient, gradient),
            )

        with np.errstate(all="ignore"):  # a wild trial point gives NaN, and the search steps back
            outcome = maximise(penalised, start, replace(self.space), noise=0.05)
        if not outcome.converged:
            return None
        value = quantity.at(outcome.x)[0]
        fall = self.top.value - outcome.slope.value - stiffness * (value - target) ** 2 / 2
        root, pull = np.sqrt(2 * max(fall, 0)), side * stiffness * (target - value)
        if quantity.variance:
            value = np.sqrt(max(value, 0))
            pull *= 2 * value
        return ProfilePoint(value, root, max(pull / max(root, 1e-3), 1e-300), outcome.x)
