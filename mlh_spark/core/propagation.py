"""Sites by expectation propagation.

Take a group's site out of its posterior to get the cavity, multiply that by the exact likelihood
of the group's cells, and choose the site that reproduces this tilted density's mean and variance.

By Stein's identity that site is a sum over cells, with weights w = Cov(size · μ, u) / Var u and
pulls t = total − size · E μ + w · E u, where u = z'φ and the moments are the tilted density's.
This form subtracts no two precisions, so it holds its digits at any variance, 0 included.
"""

from dataclasses import dataclass

import numpy as np

from mlh_spark.core.families import Family
from mlh_spark.core.quadrature import Integrand, Tilted, integrate
from mlh_spark.core.sites import Rule, Sites, Situation, Taylor, gather_sites, weighted_gram
from mlh_spark.core.tree import Groups, Panel

LEAST_SHARE = 1e-8  # of a variance that is 0, or of a precision that is all the site's own


@dataclass(frozen=True)
class MomentMatched:
    family: Family
    observed_information: bool = False  # also correct Σ w x x' to the curvature in β

    @property
    def warm_up(self) -> tuple[Rule, ...]:
        return (Taylor(self.family),) * 2

    def sites(self, situation: Situation) -> Sites:
        groups, beta, _, old, marginal, damping = situation
        assert old is not None and marginal is not None, "the warm-up makes the first sites"
        centre = marginal.mean
        scale = np.sqrt(np.maximum(marginal.variance, LEAST_SHARE / (1 + old.precision)))
        curvature = np.maximum(1 - old.precision * scale**2, LEAST_SHARE**2)
        slope = (old.shift[0] - old.precision * centre) * scale
        predictor = groups.predictor(beta) + centre.take(groups.group)

        moments = _Moments(groups, self.family, self.observed_information)
        padded = np.append(predictor, 0.0)
        for panel in groups.panels:
            cavity = (part.take(panel.groups) for part in (scale, curvature, slope))
            place = np.arange(len(panel.groups))
            moments.add(
                panel, Integrand(place, padded.take(panel.cells), panel.size, panel.total, *cavity)
            )

        weight = np.maximum(moments.weight[:-1], 0)
        mean = (centre + scale * moments.centre).take(groups.group)
        pull = groups.total - moments.expected[:-1] + weight * mean
        fresh = gather_sites(groups, beta, weight, pull)
        fresh.gram[1:, 1:] += moments.extra_information()
        sites = old.towards(fresh, damping)

        # Scale each site so that cavity × site has the tilted density's mass.
        a, h = sites.shift[0], sites.precision
        width, lean = curvature + h * scale**2, (a - h * centre) * scale - slope
        log_mass = (a - h * centre / 2) * centre + (lean**2 / width + np.log(2 * np.pi / width)) / 2
        sites.gram[0, 0] = -2 * ((moments.log_mass - log_mass).sum() + groups.total @ predictor)
        return sites


class _Moments:
    """Collects the tilted moments, panel by panel. Per-cell arrays have one spare place."""

    def __init__(self, groups: Groups, family: Family, observed_information: bool) -> None:
        self.groups, self.family, self.observed_information = groups, family, observed_information
        self.log_mass, self.centre = np.empty((2, len(groups)))
        self.expected, self.weight = np.empty((2, len(groups.size) + 1))
        self.excess = np.zeros(len(groups.size) + 1)
        self.bend = np.zeros((groups.fixed.shape[1],) * 2)

    def add(self, panel: Panel, integrand: Integrand) -> None:
        log_mass, centre = np.empty((2, len(panel.groups)))
        expected, weight = np.empty((2, *panel.cells.shape))
        for tilted in integrate(self.family, integrand):
            place = tilted.place
            middle = np.einsum("kn,kn->n", tilted.probability, tilted.points)
            deviation = tilted.points - middle
            moment = tilted.probability * deviation
            spread = np.einsum("kn,kn->n", moment, deviation) * tilted.scale + 1e-100
            log_mass[place], centre[place] = tilted.log_mass, middle
            expected[:, place] = np.einsum("ckn,kn->cn", tilted.mean, tilted.probability)
            weight[:, place] = np.einsum("ckn,kn->cn", tilted.mean, moment) / spread
            if self.observed_information and len(panel.cells) > 1:
                line = weight[:, None, place] * (deviation * tilted.scale)
                self._add_bend(panel, tilted, expected[:, None, place] + line, weight[:, place])
        self.log_mass[panel.groups], self.centre[panel.groups] = log_mass, centre
        self.expected[panel.cells] = expected * panel.size
        self.weight[panel.cells] = weight * panel.size

    def _add_bend(self, panel: Panel, tilted: Tilted, line: np.ndarray, weight: np.ndarray) -> None:
        """The exact curvature in β is Σ x x' size · E μ' − Var Σ x size · μ (Louis's identity).

        The sites already account for the part of each μ that is a straight line in u.
        """
        cells, size = panel.cells[:, tilted.place], panel.size[:, tilted.place]
        slope = np.einsum("ckn,kn->cn", self.family.variance(tilted.mean), tilted.probability)
        self.excess[cells] = size * (slope - weight)
        off_line = (
            size[:, None] * (tilted.mean - line) * np.sqrt(tilted.probability * tilted.passed)
        )
        fixed = self.groups.fixed[self.groups.pattern.take(cells.T, mode="clip")]
        summed = (off_line.T @ fixed).reshape(off_line[0].size, len(self.bend))
        self.bend += summed.T @ summed

    def extra_information(self) -> np.ndarray | float:
        if not self.observed_information:
            return 0.0
        return weighted_gram(self.groups, self.excess[:-1]) - self.bend
