"""The maximum of the normal likelihood among admissible covariances.

Where a Σ or Ω may be indefinite, one table's V can turn singular alone. The likelihood is unbounded
there, and iterative generalised least squares runs into that point. With every matrix the square of
a symmetric root R this cannot happen. The search is Newton's, on the coordinates of the roots.
"""

from collections.abc import Sequence

import numpy as np

from mlh_spark.contingency.igls import MAX_HALVINGS, MAX_ROUNDS, IglsEstimate, IglsState, attempt
from mlh_spark.contingency.sample import CovarianceParameters, Stack

LAST_GAIN = 1e-9  # the fall of the deviance that a last step promises


def maximise(
    stacks: Sequence[Stack], parameters: CovarianceParameters, start: IglsState
) -> IglsEstimate:
    """From an admissible start. A root of 0 is stationary, so Ω is first moved off the boundary."""
    size, level_one = parameters.between.shape[1], parameters.level_one(start.theta)
    least = np.abs(level_one).max() * np.mean([stack.share.sum(-1).mean() for stack in stacks])
    inside = start.theta + parameters.coordinates(least * np.eye(size), 0 * level_one)
    state, converged = attempt(stacks, parameters, inside) or start, False
    for rounds in range(1, MAX_ROUNDS + 1):  # noqa: B007
        roots = _roots(parameters, state.theta)
        step, gain = _newton_step(parameters, state, roots)
        if converged := gain < LAST_GAIN + 1e-13 * abs(state.deviance):
            break
        trials = (_squares(parameters, roots + step / 2**k) for k in range(MAX_HALVINGS))
        states = (attempt(stacks, parameters, theta) for theta in trials)
        better = next((s for s in states if s and s.deviance < state.deviance), None)
        if better is None:
            converged = gain < 1e4 * LAST_GAIN  # rounding hides so small a fall
            break
        state = better
    return IglsEstimate(state, state.step.full_rank, rounds, bool(converged), constrained=True)


def _newton_step(
    parameters: CovarianceParameters, state: IglsState, roots: np.ndarray
) -> tuple[np.ndarray, float]:
    """The step and the fall it promises. In θ the deviance has the gradient W′(W θ − f)."""
    weights = state.step.root
    slope = weights.T @ (weights @ state.theta - state.step.projections)
    chain = _product_map(parameters, roots)
    gradient, scoring = chain @ slope, (weights @ chain).T @ (weights @ chain)
    bend = _product_map(parameters, slope)
    scale = np.sqrt(np.diag(scoring) + np.abs(np.diag(bend))) + 1e-100
    values, vectors = np.linalg.eigh((scoring + bend) / np.outer(scale, scale))
    along = vectors.T @ (gradient / scale) / np.maximum(np.abs(values), 1e-8)
    step = -vectors @ along / scale
    return step, float(-step @ gradient / 2)


def _product_map(parameters: CovarianceParameters, point: np.ndarray) -> np.ndarray:
    """(P, P) the map E → M E + E M, for the matrices M with these coordinates."""
    between, within = parameters.between, parameters.within
    own = np.einsum("kab,sbc,lca->skl", within, parameters.level_one(point), within)
    own = np.einsum("skl,st->sktl", own, np.eye(len(own)))
    result, size = np.zeros((parameters.count,) * 2), len(between)
    result[:size, :size] = np.einsum("kab,lab->kl", between @ parameters.level_two(point), between)
    result[size:, size:] = own.reshape(parameters.count - size, -1)
    return 2 * result


def _squares(parameters: CovarianceParameters, roots: np.ndarray) -> np.ndarray:
    level_two, level_one = parameters.level_two(roots), parameters.level_one(roots)
    return parameters.coordinates(level_two @ level_two, level_one @ level_one)


def _roots(parameters: CovarianceParameters, theta: np.ndarray) -> np.ndarray:
    def root(matrices: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrices)
        return vectors * np.sqrt(np.abs(values))[..., None, :] @ vectors.swapaxes(-1, -2)

    return parameters.coordinates(
        root(parameters.level_two(theta)), root(parameters.level_one(theta))
    )
