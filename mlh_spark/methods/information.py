"""Standard errors of β that allow for the estimated variances."""

import numpy as np

from mlh_spark.methods.steps import Evaluate, SearchResult, Space, inverse

FLAT = "the likelihood is flat in the variances, so the standard errors treat them as known"


def coefficient_covariance(
    evaluate: Evaluate, outcome: SearchResult, space: Space, known: bool = False
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The β block of the inverse observed information, and any warning.

    The outcome's slope must be taken at its x and hold the observed information for β. The rest
    comes from differences of the gradient: one evaluation for each variance parameter, however many
    coefficients there are. A variance at 0 counts as known, and with `known` they all do.
    """
    here = outcome.slope
    beta, theta = space.split(outcome.x)
    count = len(beta)
    conditional = inverse(here.information[:count, :count])
    directions = space.layout.interior(theta)
    if known or not len(directions) or not outcome.converged:
        return conditional, ()

    length = np.clip(50 * outcome.goal, 0.02, 0.1)  # in standard errors
    noise = 50 * outcome.goal * length
    norms = np.einsum("ri,ij,rj->r", directions, here.information[count:, count:], directions)
    directions = directions * (length / np.sqrt(norms))[:, None]
    moved = (np.concatenate([beta, theta + direction]) for direction in directions)
    changes = np.array([here.gradient - evaluate(x, noise).gradient for x in moved])
    response = changes[:, :count] @ conditional
    profiled = changes[:, count:] @ directions.T - response @ changes[:, :count].T
    profiled = (profiled + profiled.T) / 2
    if np.linalg.eigvalsh(profiled)[0] <= 0:
        return conditional, (FLAT,)
    return conditional + response.T @ inverse(profiled) @ response, ()
