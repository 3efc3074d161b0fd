"""Satterthwaite's degrees of freedom for the coefficients of a Gaussian model.

A coefficient's variance is V · C(θ), and its degrees of freedom are 2 / var(log of the estimate of
that variance). By the delta method, with V profiled out,

    2 / df = g' H⁻¹ g + 2 / f,

where g is the gradient in θ of log V̂(θ) + log C(θ), H is the observed information of the profiled
likelihood, and f is the likelihood's own degrees of freedom. The last sweep of the fit holds g. A
column of H costs one more sweep, so a large model measures only the columns that matter, and takes
the others from the information that steered the search.
"""

from typing import NamedTuple

import numpy as np

from mlh_spark.methods.layout import Layout, spanned, units
from mlh_spark.methods.steps import Derivatives, Evaluate, root

SMALL_MODEL = 5_000  # nodes, up to which every column of H is measured, if its sweeps are quick
MANY = 1_000  # from these degrees of freedom, t is within 0.15% of the normal at 95%
LEAST_SHARE = 1e-3  # of a coefficient's 2 / df, for a direction to be measured
STEP = 1e-5  # of a difference, in standard errors, unless rounding asks for more
LONG_STEP = 0.05  # the most; it is taken both ways where θ has room


class VarianceSlopes(NamedTuple):
    """How the coefficients' variances depend on the variance parameters."""

    gradient: np.ndarray  # (p, d) g of each coefficient, in the user's units
    freedom: float  # f


def degrees_of_freedom(
    evaluate: Evaluate,
    theta: np.ndarray,
    layout: Layout,
    slopes: VarianceSlopes,
    large: bool,
    iterative: bool = False,
) -> list[float | None]:
    """Each coefficient's degrees of freedom, at the θ that maximises `evaluate`.

    A variance of 0 counts as known. They are None if the likelihood is flat there. `iterative` says
    that the gradient comes from a solver that stops at a tolerance.
    """
    here = evaluate(theta, 0)
    directions, bend = _free_directions(layout, theta, here.gradient)
    if not len(directions):
        return [slopes.freedom] * len(slopes.gradient)

    # In these coordinates the search's information is the identity.
    whiten = np.linalg.inv(root(directions @ here.information @ directions.T + bend))
    measured = len(directions)
    if large:
        axes, measured = _important_axes(slopes.gradient @ directions.T @ whiten.T, slopes.freedom)
        whiten = axes @ whiten
    directions, bend = whiten @ directions, whiten @ bend @ whiten.T

    observed = np.eye(len(directions))
    for place, direction in enumerate(directions[:measured]):
        change = _gradient_change(evaluate, here, layout, theta, direction, iterative)
        observed[place] = observed[:, place] = directions @ change + bend[place]
    if not (np.isfinite(observed).all() and np.linalg.eigvalsh(observed)[0] > 0):
        return [None] * len(slopes.gradient)
    gradient = slopes.gradient @ directions.T
    spread = (gradient * np.linalg.solve(observed, gradient.T).T).sum(axis=1)
    return (2 / (spread + 2 / slopes.freedom)).tolist()


def _free_directions(
    layout: Layout, theta: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (r, d) directions that keep each block's rank, and the (r, r) curvature of their paths.

    A singular covariance can also turn an axis u, of variance λ, towards an unused axis n. That
    path is λ (u + t n / λ)(u + t n / λ)', and its t² term meets a score that is not 0.
    """
    directions = list(layout.interior(theta))
    bend = [0.0] * len(directions)
    blocks = zip(layout.spans(), layout.matrices(theta), layout.matrices(score), strict=True)
    for (_, span), matrix, block_score in blocks:
        used = spanned(matrix)
        unused = np.linalg.eigh(matrix)[1][:, : len(matrix) - used.shape[1]]
        pulls, turn = np.linalg.eigh(unused.T @ block_score @ unused)
        for axis in used.T:
            for pull, other in zip(pulls, (unused @ turn).T, strict=True):
                directions.append(np.zeros(len(theta)))
                directions[-1][span] = 2 * axis @ units(len(matrix)) @ other
                bend.append(2 * abs(pull) / (axis @ matrix @ axis))
    return np.reshape(directions, (len(bend), len(theta))), np.diag(bend)


def _important_axes(gradient: np.ndarray, freedom: float) -> tuple[np.ndarray, int]:
    """Orthonormal axes, and how many of the first bear on a coefficient with few degrees."""
    spread = (gradient**2).sum(axis=1) + 2 / freedom
    few = spread > 2 / MANY
    shares = gradient[few] / np.sqrt(spread[few])[:, None]
    sizes, axes = np.linalg.eigh(shares.T @ shares)
    return axes.T[::-1], int((sizes > LEAST_SHARE).sum())


def _gradient_change(
    evaluate: Evaluate,
    here: Derivatives,
    layout: Layout,
    theta: np.ndarray,
    direction: np.ndarray,
    iterative: bool,
) -> np.ndarray:
    """How fast the gradient falls along a direction that is one standard error long."""
    step = float(np.clip(np.sqrt(max(here.rounding, here.noise)), STEP, LONG_STEP))
    step = LONG_STEP if iterative else step
    ahead = evaluate(layout.project(theta + step * direction), 0).gradient
    behind = theta - step * direction
    if step == LONG_STEP and np.allclose(layout.project(behind), behind, rtol=1e-9, atol=0):
        return (evaluate(behind, 0).gradient - ahead) / (2 * step)
    return (here.gradient - ahead) / step
