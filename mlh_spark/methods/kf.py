"""Method `kf`: Zhang and Agarwal's EM on the multi-scale Kalman filter."""

import numpy as np

from mlh_spark.core.sites import Taylor
from mlh_spark.methods.gaussian import GaussianLikelihood, ProfiledFit
from mlh_spark.methods.problem import Estimate, Problem
from mlh_spark.methods.quasi import fit_quasi

EM_ROUNDS = 30
SLOW = 0.6  # a round that gains this share of the last one's gain shows that EM has begun to crawl


def fit(problem: Problem) -> Estimate:
    """Binomial and Poisson: Taylor sites about the posterior mode (equations 18 to 22)."""
    return fit_quasi(problem, Taylor(problem.family))


def fit_gaussian(problem: Problem) -> Estimate:
    """EM while it moves fast, then Newton steps to its fixed point, the maximum likelihood.

    EM alone slows down without limit as a variance nears 0.
    """
    likelihood = GaussianLikelihood(problem, restricted=False)
    theta = likelihood.first_theta()
    profile = likelihood.profile(theta)
    variance = profile.residual / likelihood.rows
    value, gain = likelihood.slope(profile).value, np.inf
    for _ in range(EM_ROUNDS):
        theta, variance = em_step(problem, profile, theta, variance)
        profile = likelihood.profile(theta)
        last_gain, gain = gain, likelihood.slope(profile).value - value
        value += gain
        if not 1e-6 < gain < SLOW * last_gain:
            break
    return likelihood.with_degrees_of_freedom(likelihood.maximised(theta))


def em_step(
    problem: Problem, profile: ProfiledFit, theta: np.ndarray, variance: float
) -> tuple[np.ndarray, float]:
    """Equations 14 and 15 from a sweep's sums: the new θ = Γ / V and the new V."""
    layout, statistics, trace = problem.layout, problem.forest.statistics, profile.totals.trace
    errors = profile.residual - theta @ profile.squares
    new_variance = (errors + variance * theta @ trace) / problem.gaussian_rows
    scores = layout.matrices(profile.squares / variance - trace)
    updated = [
        matrix + matrix @ score @ matrix / statistics.nodes[block.depth]
        for block, matrix, score in zip(layout.blocks, layout.matrices(theta), scores, strict=True)
    ]
    return layout.theta(updated) * variance / new_variance, float(new_variance)
