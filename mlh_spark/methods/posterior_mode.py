"""Method `map`: the mode of a Gaussian model's posterior for β, V and γ, with φ integrated out.

Zhang and Agarwal's priors are flat for β, 1/V for V, and V / (V + γ)² for each of the L variances.
With θ = γ / V their logarithm is −(1 + L) log V − 2 Σ log(1 + θ). The first part counts as
2 (1 + L) more rows in the closed form for V, and the second is added to the profile likelihood.
With precisions, V is here the variance of a row that has their mean.
"""

from dataclasses import replace

import numpy as np

from mlh_spark.methods.gaussian import GaussianLikelihood
from mlh_spark.methods.problem import Estimate, Problem
from mlh_spark.methods.steps import Derivatives


class PenalisedLikelihood(GaussianLikelihood):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, restricted=False)
        self.freedom += 2 * (1 + len(problem.layout))

    def __call__(self, theta: np.ndarray, noise: float) -> Derivatives:
        slope, unit = super().__call__(theta, noise), self.problem.mean_precision
        return slope._replace(
            value=slope.value - 2 * np.log1p(unit * theta).sum(),
            gradient=slope.gradient - 2 * unit / (1 + unit * theta),
        )


def fit(problem: Problem) -> Estimate:
    posterior = PenalisedLikelihood(problem)
    estimate = posterior.maximised(posterior.first_theta())
    # The prior peaks at 0, so with few groups a level can have a second, higher mode there.
    for level in range(len(problem.layout)):
        theta = estimate.parameters.theta
        without = np.where(np.arange(len(theta)) == level, 0, theta)
        if theta[level] and posterior(theta, 0).value < posterior(without, 0).value:
            estimate = posterior.maximised(without)

    profile = posterior.profile(estimate.parameters.theta)
    variance = profile.residual / posterior.freedom
    deviance = posterior.rows * np.log(2 * np.pi * variance) + posterior.freedom
    deviance -= problem.log_precision
    return replace(estimate, log_likelihood=-(deviance + profile.totals.log_determinant) / 2)
