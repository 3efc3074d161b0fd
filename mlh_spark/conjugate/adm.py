"""Adjustment for density maximization (Morris 1988), for many data sets at once.

With flat priors on β and on exp α, the adjusted log posterior of α is

    f(α) = α + Σ_j l_j(α, β̂(α)) − ½ log |H(α)|,

where β̂(α) maximises the log marginal likelihood Σ l_j and H is its observed information there.
The leading α keeps the mode finite, so shrinkage is never 0 or 1. The mode is the root of the
exact f′, and the information I = −f″ there sets the posterior moments of the shrinkage.

Arrays have a leading axis of s data sets: one for a fit, many for a coverage simulation.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from mlh_spark.conjugate.family import GroupPosterior, Shrinkage
from mlh_spark.conjugate.groups import GroupDesign, in_blocks

MAX_ROUNDS = 100
MAX_ALPHA_STEP = 2.0
ALPHA_TOLERANCE = 1e-7
DIFFERENCE_STEP = 2e-3
SCANNED_GROUPS = 1000
"""With few groups f may have two modes, so up to this many the climb starts from a scan."""


class Mode(NamedTuple):
    """The hyper-parameters at the mode of f."""

    alpha: np.ndarray  # (s,)
    information: np.ndarray  # (s,)
    beta: np.ndarray  # (s, m)
    covariance: np.ndarray  # (s, m, m)
    found: np.ndarray  # (s,) false where the rest means nothing


class AdjustedScore(NamedTuple):
    """f′ at one α, with what it took to get there."""

    score: np.ndarray  # (s,) f′
    scatter: np.ndarray  # (s,) the sum of the groups' squared scores: a first guess at −f″
    beta: np.ndarray  # (s, m) β̂
    drift: np.ndarray  # (s, m) dβ̂/dα
    covariance: np.ndarray  # (s, m, m) H⁻¹
    found: np.ndarray  # (s,) whether β̂ was reached


class SlopeSums(NamedTuple):
    """The groups' `Slopes`, added up; each η in a name brings a factor x."""

    alpha: np.ndarray  # (s,)
    scatter: np.ndarray  # (s,) of the squares of `Slopes.alpha`
    eta: np.ndarray  # (s, m)
    eta_alpha: np.ndarray  # (s, m)
    weight: np.ndarray  # (s, m, m) H
    largest_eta: np.ndarray  # (s,)
    weight_slopes: list[tuple[GroupDesign, np.ndarray, np.ndarray]]  # by η and α, for each block


def find_mode(groups: GroupDesign, responses: np.ndarray) -> Mode:
    """Maximise f for each row of `responses`, (s, k). Each must pass `GroupDesign.proper`."""
    alpha, beta = _start(groups, responses)
    alpha, at_mode, converged = _climb(groups, responses, alpha, beta)
    below, above = (
        profile(groups, responses, alpha + step, at_mode.beta + step * at_mode.drift)
        for step in (-DIFFERENCE_STEP, DIFFERENCE_STEP)
    )
    information = (below.score - above.score) / (2 * DIFFERENCE_STEP)
    found = converged & at_mode.found & below.found & above.found & (information > 0)
    return Mode(alpha, information, at_mode.beta, at_mode.covariance, found)


def posterior(
    groups: GroupDesign, responses: np.ndarray, mode: Mode, level: float
) -> GroupPosterior:
    """Each group's approximate posterior, as arrays of shape (s, k)."""
    family = groups.family
    spread, information = np.exp(mode.alpha)[:, None], mode.information[:, None]

    def block(
        response: np.ndarray, size: np.ndarray, eta: np.ndarray, eta_variance: np.ndarray
    ) -> GroupPosterior:
        shrinkage = _shrinkage(family.unit_variance(size), spread, information)
        return family.posterior(response, size, eta, eta_variance, shrinkage, level)

    eta, eta_variance = groups.eta(mode.beta), groups.eta_variance(mode.covariance)
    return in_blocks(block, responses, groups.size, eta, eta_variance)


def profile(
    groups: GroupDesign, responses: np.ndarray, alpha: np.ndarray, beta: np.ndarray
) -> AdjustedScore:
    """Find β̂(α) from `beta`, and f′ = 1 + Σ ∂l/∂α − ½ Σ x'H⁻¹x dw/dα."""
    beta, sums, covariance, found = _regress(groups, responses, alpha, beta)
    drift = _times(covariance, sums.eta_alpha)
    score = 1 + sums.alpha + _dot(drift, sums.eta)  # corrects for the last step of β, not taken
    for block, by_eta, by_alpha in sums.weight_slopes:
        weight_change = by_alpha + by_eta * (drift @ block.design.T)
        score -= _dot(block.eta_variance(covariance), weight_change) / 2
    best = beta + _times(covariance, sums.eta)
    return AdjustedScore(score, sums.scatter, best, drift, covariance, found)


def objective(
    groups: GroupDesign, responses: np.ndarray, alpha: np.ndarray, at_alpha: AdjustedScore
) -> np.ndarray:
    """f(α) up to a constant."""
    eta = groups.eta(at_alpha.beta)
    likelihood = groups.family.log_marginal(responses, groups.size, eta, alpha[:, None]).sum(-1)
    return alpha + likelihood + np.linalg.slogdet(at_alpha.covariance)[1] / 2


def _shrinkage(unit_variance: np.ndarray, spread: np.ndarray, information: np.ndarray) -> Shrinkage:
    """The moments of Beta(I / (1 − B), I / B)."""
    mean, rest = unit_variance / (unit_variance + spread), spread / (unit_variance + spread)
    both = mean * rest
    variance = both**2 / (information + both)
    third = 2 * (rest - mean) * variance * both / (information + 2 * both)
    return Shrinkage(mean, rest, variance, third)


def _start(groups: GroupDesign, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for β; for α, the moments of the misfit or the best point of a grid."""
    family, size = groups.family, groups.size
    beta = family.rough_link(responses, size) @ groups.design
    unit_variance = family.unit_variance(size)
    misfit = family.misfit(responses, size, groups.eta(beta))
    if len(size) > SCANNED_GROUPS:
        weight = 1 / (unit_variance + np.median(unit_variance))
        excess = (misfit - unit_variance) @ weight / weight.sum()
        return np.log(np.maximum(excess, np.median(unit_variance) / 100)), beta

    highest = np.log(np.maximum(misfit.max(-1), unit_variance.max())) + 1
    lowest = np.log(unit_variance.min()) - 3
    best, best_alpha, best_beta = np.full(len(responses), -np.inf), highest, beta
    for alpha in np.linspace(highest, lowest, 12):
        here = profile(groups, responses, alpha, beta)
        value = objective(groups, responses, alpha, here)
        better = here.found & (value > best)
        best, best_alpha = np.where(better, value, best), np.where(better, alpha, best_alpha)
        best_beta = np.where(better[:, None], here.beta, best_beta)
        beta = np.where(here.found[:, None], here.beta, beta)
    return best_alpha, best_beta


def _climb(
    groups: GroupDesign, responses: np.ndarray, alpha: np.ndarray, beta: np.ndarray
) -> tuple[np.ndarray, AdjustedScore, np.ndarray]:
    """Secant steps on f′, bisecting where one would leave the bracket of the root."""
    low, high = np.full_like(alpha, -np.inf), np.full_like(alpha, np.inf)
    here = profile(groups, responses, alpha, beta)
    curvature = here.scatter + 0.5
    for _ in range(MAX_ROUNDS):
        low, high = np.where(here.score > 0, alpha, low), np.where(here.score > 0, high, alpha)
        step = np.clip(here.score / curvature, -MAX_ALPHA_STEP, MAX_ALPHA_STEP)
        outside = (alpha + step < low) | (alpha + step > high)
        step = np.where(outside, (low + high) / 2 - alpha, step)
        moving = np.flatnonzero((np.abs(step) > ALPHA_TOLERANCE) & here.found)
        if not len(moving):
            break
        alpha = alpha.copy()
        alpha[moving] += step[moving]
        guess = here.beta + step[:, None] * here.drift
        there = profile(groups, responses[moving], alpha[moving], guess[moving])
        secant = (here.score[moving] - there.score) / step[moving]
        curvature[moving] = np.where(secant > 0, secant, curvature[moving] / 4)
        for field, values in zip(here, there, strict=True):
            field[moving] = values
    return alpha, here, np.abs(step) <= ALPHA_TOLERANCE


def _regress(
    groups: GroupDesign, responses: np.ndarray, alpha: np.ndarray, beta: np.ndarray
) -> tuple[np.ndarray, SlopeSums, np.ndarray, np.ndarray]:
    """Newton's method for β̂(α): β̂, the sums there, H⁻¹, and whether it converged."""
    design, is_linear = groups.design, groups.family.name == "gaussian"
    radius = np.full(len(beta), np.inf if is_linear else 2.0)  # the longest step in any η
    last_step = np.zeros_like(beta)
    for _ in range(MAX_ROUNDS):
        sums = _sums(groups, responses, alpha, beta)
        covariance, concave = _invert(sums.weight)
        gradient = sums.eta
        step = _times(covariance, gradient)
        moves = (np.abs(step @ block.design.T).max(-1) for _, block in groups.blocks(len(beta)))
        reach = reduce(np.maximum, moves)
        at_rounding = reach <= 1e-14 * sums.largest_eta
        found = concave & ((_dot(step, gradient) <= 1e-13 * len(design)) | at_rounding)
        if found.all():
            break
        radius = np.where((reach > radius) & (_dot(step, last_step) < 0), radius / 2, radius)
        last_step = step / np.maximum(reach / radius, 1)[:, None]
        beta = np.where(found[:, None], beta, beta + last_step)
    return beta, sums, covariance, found


def _sums(
    groups: GroupDesign, responses: np.ndarray, alpha: np.ndarray, beta: np.ndarray
) -> SlopeSums:
    sets, width = beta.shape
    total, scatter, largest = np.zeros((3, sets))
    (gradient, cross), weight = np.zeros((2, sets, width)), np.zeros((sets, width, width))
    weight_slopes = []
    for part, block in groups.blocks(sets):
        eta = block.eta(beta)
        slopes = groups.family.slopes(responses[:, part], block.size, eta, alpha[:, None])
        total += slopes.alpha.sum(-1)
        scatter += _dot(slopes.alpha, slopes.alpha)
        gradient += slopes.eta @ block.design
        cross += slopes.eta_alpha @ block.design
        weight += (block.design.T * slopes.weight[:, None, :]) @ block.design
        largest = np.maximum(largest, np.abs(eta).max(-1))
        weight_slopes.append((block, slopes.weight_eta, slopes.weight_alpha))
    return SlopeSums(total, scatter, gradient, cross, weight, largest, weight_slopes)


def _invert(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses, and which were positive definite; the others are made so, to point uphill."""
    values, vectors = np.linalg.eigh(information)
    floor = 1e-15 * np.abs(values).max(-1, keepdims=True, initial=1e-290)
    inverse = (vectors / np.maximum(np.abs(values), floor)[:, None, :]) @ vectors.swapaxes(1, 2)
    return inverse, (values > floor).all(-1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("sij,sj->si", matrices, vectors)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("si,si->s", left, right)
