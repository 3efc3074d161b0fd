"""The likelihoods that can be profiled, and a model's parameters as functions of their x."""

import logging
from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np

from mlh_spark.core.family import MAX_SHAPE
from mlh_spark.core.propagation import MomentMatched
from mlh_spark.methods.ep import EpLikelihood
from mlh_spark.methods.gaussian import GaussianLikelihood
from mlh_spark.methods.layout import Block, Layout
from mlh_spark.methods.ml import IntegratedLikelihood
from mlh_spark.methods.parameter_keys import ParameterKey
from mlh_spark.methods.problem import Parameters, Problem
from mlh_spark.methods.profile import LikelihoodProfile, ProfiledQuantity
from mlh_spark.methods.steps import Derivatives, Space, inverse

log = logging.getLogger(__name__)


class FullGaussianLikelihood:
    """The Gaussian likelihood in x = (β, log V, θ), from the one with β and V profiled out."""

    def __init__(self, problem: Problem) -> None:
        self.profiled = GaussianLikelihood(problem, restricted=False)
        self.space = Space(problem.layout)

    def best_for(self, theta: np.ndarray) -> np.ndarray:
        """The x with the best β and V for this θ."""
        fit = self.profiled.profile(theta)
        return np.concatenate([fit.beta, [np.log(fit.residual / self.profiled.freedom)], theta])

    def __call__(self, x: np.ndarray, noise: float) -> Derivatives:
        free, theta = self.space.split(x)
        beta, variance, rows = free[:-1], np.exp(free[-1]), self.profiled.freedom
        fit = self.profiled.profile(theta)
        best, best_variance = self.profiled.slope(fit), fit.residual / rows
        precision, trace = inverse(fit.covariance) / variance, fit.totals.trace
        pull = precision @ (fit.beta - beta)
        scaled = fit.residual / variance + pull @ (fit.beta - beta)  # the sum of squares over V
        at_beta = np.append(1, self.profiled.origin - beta)
        squares = at_beta @ fit.totals.squares @ at_beta / variance - fit.squares / best_variance

        information, count = np.zeros((len(x), len(x))), len(beta)
        information[:count, :count] = precision
        information[count:, count:] = np.outer(*[np.append(rows, trace)] * 2) / (2 * rows)
        information[count + 1 :, count + 1 :] += best.information
        return best._replace(
            value=best.value - (rows * np.log(variance / best_variance) + scaled - rows) / 2,
            gradient=np.concatenate([pull, [(scaled - rows) / 2], best.gradient + squares / 2]),
            information=information,
        )


def likelihood_profile(
    problem: Problem, start: Parameters, exact: bool
) -> LikelihoodProfile | None:
    """The unrestricted likelihood at its maximum. `exact` asks for method `ml`'s, not `ep`'s."""
    if problem.family.name == "gaussian":
        full = FullGaussianLikelihood(problem)
        return LikelihoodProfile.of(full, full.space, full.best_for(start.theta))
    if exact:
        integrated = IntegratedLikelihood(problem)
        return LikelihoodProfile.of(integrated, integrated.space, np.concatenate(start))
    corrected = bool(problem.crossed)
    likelihood = EpLikelihood(problem, MomentMatched(problem.family, skewness=corrected))

    def evaluate(x: np.ndarray, noise: float) -> Derivatives:
        """With the correction for skewness the gradient is only nearly that of the value."""
        here = likelihood(x, noise)
        return here._replace(rounding=np.inf) if corrected else here

    return LikelihoodProfile.of(evaluate, likelihood.space, likelihood.pack(start))


def profile_intervals(
    problem: Problem, profile: LikelihoodProfile, names: dict[ParameterKey, str], deviate: float
) -> dict[ParameterKey, tuple[float, float]]:
    """An interval for each named parameter that the fit estimated."""
    found: dict[ParameterKey, tuple[float, float]] = {}
    quantities = {key: each for key, each in _quantities(problem, len(profile.x)) if key in names}
    for place, (key, quantity) in enumerate(quantities.items(), 1):
        log.info("profile %d of %d: %s", place, len(quantities), names[key])
        if key[0] == "cor" and any(found["sd", key[1], term][0] == 0 for term in key[2:]):
            found[key] = quantity.bounds  # with a variance of 0, every correlation fits alike
        elif key[0] == "shape":  # the quantity is 1 / shape
            low, high = profile.interval(quantity, deviate)
            found[key] = 1 / (high + 1 / MAX_SHAPE), 1 / (low + 1 / MAX_SHAPE) if low else np.inf
        else:
            found[key] = profile.interval(quantity, deviate)
    return found


def _quantities(problem: Problem, size: int) -> Iterator[tuple[ParameterKey, ProfiledQuantity]]:
    """The parameters in the user's units. Each block's variances come before its correlations."""
    layout, count = problem.layout, len(problem.flat)
    scale = count if problem.family.name == "gaussian" else None  # the place of log V
    for column, row in enumerate(problem.forest.coordinates.fixed):
        weights = np.append(row, np.zeros(size - count))
        yield ("fixed", column), ProfiledQuantity(partial(_linear, weights, None))
    first = count + (scale is not None)  # the place of θ
    thetas = np.eye(size)[:, first : first + len(layout)]
    for block in layout.blocks:
        level, entries = block.depth - 1, _entries(layout, block, thetas)
        for i, term in enumerate(block.terms):
            variance = partial(_linear, entries[i, i], scale)
            yield ("sd", level, term), ProfiledQuantity(variance, (0, np.inf), variance=True)
        for (i, one), (j, other) in combinations(enumerate(block.terms), 2):
            correlation = partial(_correlation, entries[[i, i, j], [j, i, j]])
            yield ("cor", level, one, other), ProfiledQuantity(correlation, (-1, 1))
    if scale is not None:
        residual = partial(_exponential, scale)
        yield ("residual",), ProfiledQuantity(residual, (0, np.inf), variance=True)
    if problem.family.shape is not None:
        yield ("shape",), ProfiledQuantity(partial(_linear, np.eye(size)[-1], None), (0, np.inf))


def _entries(layout: Layout, block: Block, thetas: np.ndarray) -> np.ndarray:
    """(k, k, size) each entry of a block's covariance, as weights on x. `thetas` maps x to θ."""
    own = np.ix_(block.terms, block.terms)
    return np.stack([layout.to_user(theta)[block.depth - 1][own] for theta in thetas], axis=-1)


def _linear(weights: np.ndarray, scale: int | None, x: np.ndarray) -> tuple[float, np.ndarray]:
    """weights · x, times V if log V has the place `scale`."""
    if scale is None:
        return weights @ x, weights
    variance, gradient = _exponential(scale, x)
    return variance * (weights @ x), variance * weights + (weights @ x) * gradient


def _exponential(place: int, x: np.ndarray) -> tuple[float, np.ndarray]:
    value = np.exp(x[place])
    return value, value * (np.arange(len(x)) == place)


def _correlation(weights: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """From the weights of a covariance and of the two variances."""
    covariance, one, other = weights @ x
    product = np.sqrt(one * other)
    value = covariance / product
    return value, weights[0] / product - value * (weights[1] / one + weights[2] / other) / 2
