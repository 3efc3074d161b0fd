"""What the estimator asks of a conjugate pair of distributions.

Group j has a true mean θ_j, drawn about a prior mean with link η_j, and a response y_j drawn given
θ_j. The spread of the θ_j is set by α: log A for the Gaussian, −log r for the counts. In every
family the shrinkage is B_j = V_j / (V_j + exp α), where V_j is se² or 1 / n.

All methods work element by element and broadcast. `size` is the standard error, the exposure or
the number of trials.
"""

from typing import NamedTuple, Protocol

import numpy as np


class Slopes(NamedTuple):
    """Derivatives of one group's log marginal likelihood l, with weight w = −∂²l/∂η²."""

    alpha: np.ndarray
    eta: np.ndarray
    eta_alpha: np.ndarray
    weight: np.ndarray
    weight_eta: np.ndarray
    weight_alpha: np.ndarray


class Shrinkage(NamedTuple):
    """Moments of the beta distribution that stands for the posterior of B."""

    mean: np.ndarray
    rest: np.ndarray  # 1 − mean, without its rounding
    variance: np.ndarray
    third: np.ndarray  # the third central moment


class GroupPosterior(NamedTuple):
    """The approximate posterior of each θ_j."""

    prior_mean: np.ndarray
    shrinkage: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class ConjugateFamily(Protocol):
    """One conjugate pair."""

    name: str
    title: str
    size_name: str  # the option that gives `size`
    spread_name: str  # "A" or "r"
    spread_sign: int  # the spread is exp(spread_sign × α)

    def link(self, mean: np.ndarray) -> np.ndarray: ...

    def observed(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The group's own unbiased estimate of θ."""

    def unit_variance(self, size: np.ndarray) -> np.ndarray:
        """V, on the scale of exp α."""

    def informative(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Whether the group's likelihood falls as α grows without bound."""

    def rough_link(self, response: np.ndarray, size: np.ndarray) -> np.ndarray:
        """A finite guess at η from the group alone, to start the regression."""

    def misfit(self, response: np.ndarray, size: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The squared distance from the prior mean, on the scale of exp α."""

    def log_marginal(
        self, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> np.ndarray:
        """log p(y | η, α), up to a term free of both."""

    def slopes(
        self, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: np.ndarray
    ) -> Slopes: ...

    def posterior(
        self,
        response: np.ndarray,
        size: np.ndarray,
        eta: np.ndarray,
        eta_variance: np.ndarray,
        shrinkage: Shrinkage,
        level: float,
    ) -> GroupPosterior:
        """Match moments that allow for the uncertainty in both η and B."""

    def draw(
        self, random: np.random.Generator, size: np.ndarray, eta: np.ndarray, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """True means and responses, in the shape of `eta`."""

    def conditional_cdf(
        self, at: np.ndarray, response: np.ndarray, size: np.ndarray, eta: np.ndarray, alpha: float
    ) -> np.ndarray:
        """P(θ ≤ at | y, η, α): the exact posterior when the hyper-parameters are known."""
