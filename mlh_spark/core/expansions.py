"""Sites of the other quasi-likelihoods (Goldstein 1991; Goldstein and Rasbash 1996).

They expand a trial's mean f(η) in its random effect u, about û = 0 (marginal) or about the
estimate (penalised): f + (u − û) f' + (u − û)² f''/2. With s² the variance of u − û, the second
order adds the last term's mean s² f''/2 to the trial's mean, and its variance s⁴ f''²/2 to the
trial's variance.
"""

from dataclasses import dataclass

import numpy as np

from mlh_spark.core.sites import Rule, SiteInputs, Taylor


@dataclass(frozen=True)
class Marginal1(Taylor):
    """About u = 0, so the sites depend on the parameters alone."""

    @property
    def warm_up(self) -> tuple[Rule, ...] | None:  # type: ignore[override]
        return None

    def pivot(self, inputs: SiteInputs, predictor: np.ndarray) -> np.ndarray:
        return np.zeros(len(inputs.groups))


@dataclass(frozen=True)
class SecondOrder(Taylor):
    def spread(self, inputs: SiteInputs) -> np.ndarray:
        """(groups,) s²."""
        raise NotImplementedError

    def linearise(self, inputs: SiteInputs, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight, residual = super().linearise(inputs, mean)
        spread = self.spread(inputs).take(inputs.groups.group)
        if self.family.link_name == "log":
            # A count is the limit of many rare trials, in which the added variance vanishes.
            # Any other reading would make the fit depend on how exposure is cut into rows.
            return weight, residual - weight * spread / 2
        skew = 1 - 2 * mean  # f'' / f'
        inflation = 1 + self.family.variance(mean) * (spread * skew) ** 2 / 2
        return weight / inflation, (residual - weight * skew * spread / 2) / inflation


@dataclass(frozen=True)
class Marginal2(SecondOrder, Marginal1):
    def spread(self, inputs: SiteInputs) -> np.ndarray:
        groups, prior = inputs.groups, inputs.prior
        if groups.direction is None:
            return np.full(len(groups), prior[0, 0])
        return np.einsum("ig,ij,jg->g", groups.direction, prior, groups.direction)


@dataclass(frozen=True)
class Penalised2(SecondOrder):
    def spread(self, inputs: SiteInputs) -> np.ndarray:
        marginal = inputs.marginal
        return np.zeros(len(inputs.groups)) if marginal is None else marginal.variance
