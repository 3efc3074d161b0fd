"""One-dimensional integrals of a Gaussian cavity times the likelihood of a group's cells.

Each group has its own standard coordinate s: the linear predictors are `predictor + scale · s`,
and the cavity is exp(−curvature · s²/2 − slope · s). The product, the tilted density, is
log-concave, and close to the standard normal once the sites have converged.

A group takes the cheapest rule that passes its error check: Gauss-Hermite rules first, then
ever finer trapezoid rules between limits that are searched for.
"""

from collections.abc import Iterator
from functools import cache
from math import factorial
from typing import NamedTuple

import numpy as np

from mlh_spark.core.family import CanonicalForm
from mlh_spark.core.hermite import hermite_rule

BLOCK = 40_000  # cells × points at a time, so that the work stays in the processor's cache
# Points, widest scale, largest tail coefficient. They hold the error under about 1e-4 of a sd.
HERMITE_RULES = ((12, 1.0, 0.02), (32, 2.0, 0.01))
TRAPEZOID_POINTS = (33, 65, 129, 257, 513, 1025, 2049, 8193)
TRAPEZOID_STEP = 0.6  # on the link's scale: resolves the bend of any one cell's likelihood
TRAPEZOID_CHECK = 1e-4  # the error of the rule with every other point; this rule's is its square
TAIL_DROP = 25.0  # the limits lie where the log density is this far below its peak


class Integrand(NamedTuple):
    """n groups of c cells."""

    place: np.ndarray  # (n,) identifies the groups to the caller
    predictor: np.ndarray  # (c, n)
    size: np.ndarray  # (c, n)
    total: np.ndarray  # (n,)
    scale: np.ndarray  # (n,)
    curvature: np.ndarray  # (n,)
    slope: np.ndarray  # (n,)

    def take(self, index: np.ndarray | slice) -> "Integrand":
        return Integrand(*(part[..., index] for part in self))


class Tilted(NamedTuple):
    """The tilted densities of some groups as k weighted points."""

    place: np.ndarray  # (n,)
    scale: np.ndarray  # (n,)
    points: np.ndarray  # (k, n), or (k, 1) where the groups share them
    probability: np.ndarray  # (k, n)
    mean: np.ndarray  # (c, k, n) of one trial of each cell
    cumulant: np.ndarray  # (c, k, n) likewise
    log_mass: np.ndarray  # (n,) leaves out Σ total · predictor
    passed: np.ndarray | bool = True  # (n,) the others come again, on a finer rule


def integrate(form: CanonicalForm, integrand: Integrand) -> Iterator[Tilted]:
    """Yield the tilted densities in blocks, until every group has passed its error check."""
    for count, widest, allowed in HERMITE_RULES:
        points, log_weights, tail_polynomials = hermite(count)
        pending = integrand.scale > widest
        for index in _blocks(integrand, ~pending, count):
            tilted = _weigh(form, integrand.take(index), points, log_weights)
            passed = np.abs(tail_polynomials @ tilted.probability).sum(axis=0) < allowed
            pending[index] = ~passed
            yield tilted._replace(passed=passed)
        if not pending.any():
            return
        integrand = integrand.take(np.flatnonzero(pending))
    yield from trapezoids(form, integrand)


def trapezoids(form: CanonicalForm, integrand: Integrand) -> Iterator[Tilted]:
    """`integrate` for groups that passed no Gauss-Hermite rule."""
    low, high = _limits(form, integrand)
    pending = np.ones(len(low), dtype=bool)
    for count in TRAPEZOID_POINTS:
        step = (high - low) / (count - 1)
        finest = count == TRAPEZOID_POINTS[-1]
        fine = (step * integrand.scale <= TRAPEZOID_STEP) | finest
        ranks = np.arange(count)
        for index in _blocks(integrand, pending & fine, count):
            points = low[index] + step[index] * ranks[:, None]
            tilted = _weigh(form, integrand.take(index), points, np.log(step[index]))
            passed = (np.abs((-1.0) ** ranks @ tilted.probability) < TRAPEZOID_CHECK) | finest
            pending[index] = ~passed
            yield tilted._replace(passed=passed)
        if not pending.any():
            return


def _blocks(integrand: Integrand, chosen: np.ndarray, points: int) -> Iterator[np.ndarray | slice]:
    width = max(BLOCK // (len(integrand.size) * points), 1)
    index = None if chosen.all() else np.flatnonzero(chosen)
    for start in range(0, len(chosen if index is None else index), width):
        yield slice(start, start + width) if index is None else index[start : start + width]


@cache
def hermite(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A rule for plain integrals, and the two highest orthonormal polynomials that it resolves.

    Their averages are the last terms of the density's Hermite series. The rule is exact up to
    twice their degree, so its error is well below their square.
    """
    points, weights = hermite_rule(count)
    log_weights = np.log(weights) + points**2 / 2 + np.log(2 * np.pi) / 2
    basis = np.polynomial.hermite_e.HermiteE.basis
    tail = [basis(k)(points) / float(factorial(k)) ** 0.5 for k in (count - 2, count - 1)]
    return points[:, None], log_weights[:, None], np.array(tail)


def _log_density(
    form: CanonicalForm, integrand: Integrand, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cumulant, mean = form.on_grid(integrand.predictor[:, None], integrand.scale * points)
    linear = integrand.total * integrand.scale - integrand.slope
    log_density = linear - integrand.curvature * (points / 2)
    log_density *= points
    log_density -= np.einsum("ckn,cn->kn", cumulant, integrand.size)
    return log_density, mean, cumulant


def _weigh(
    form: CanonicalForm, integrand: Integrand, points: np.ndarray, log_weights: np.ndarray
) -> Tilted:
    mass, mean, cumulant = _log_density(form, integrand, points)
    mass += log_weights
    peak = mass.max(axis=0)
    mass -= peak
    np.exp(mass, out=mass)
    total = mass.sum(axis=0)
    mass /= total
    log_mass = peak + np.log(total)
    return Tilted(integrand.place, integrand.scale, points, mass, mean, cumulant, log_mass)


def _mode(form: CanonicalForm, integrand: Integrand) -> np.ndarray:
    """Newton's method inside a shrinking bracket, to a tenth of the density's width."""
    _, predictor, size, total, scale, curvature, slope = integrand
    mode = np.zeros(len(total))
    low, high = mode - np.inf, mode + np.inf
    reach = 2 / scale
    for _ in range(400):
        mean = form.mean(predictor + scale * mode)
        gradient = scale * (total - (size * mean).sum(axis=0)) - curvature * mode - slope
        bend = scale**2 * (size * form.variance(mean)).sum(axis=0) + curvature
        moving = gradient**2 > 0.01 * bend
        if not moving.any():
            break
        low, high = np.where(gradient > 0, mode, low), np.where(gradient > 0, high, mode)
        guess = mode + np.clip(gradient / bend, -reach, reach)
        guess = np.where((low < guess) & (guess < high), guess, (low + high) / 2)
        mode = np.where(moving, guess, mode)
        reach = 1.5 * reach
    return mode


def _limits(form: CanonicalForm, integrand: Integrand) -> np.ndarray:
    """(2, n) points either side of the mode beyond which the density is negligible.

    The cavity alone falls far enough within a known distance; bisect the logarithm below that.
    """
    mode = _mode(form, integrand)
    floor = _log_density(form, integrand, mode[None])[0] - TAIL_DROP
    distance = np.array([[-1.0], [1.0]]) * np.sqrt(2.2 * TAIL_DROP / integrand.curvature)
    for halvings in range(8):
        nearer = distance * np.exp(-10 / 2**halvings)
        outside = _log_density(form, integrand, mode + nearer)[0] < floor
        distance = np.where(outside, nearer, distance)
    return mode + distance
