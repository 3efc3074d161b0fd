"""Sites by expectation propagation.

Take a group's site out of its posterior to get the cavity, multiply that by the exact likelihood
of the group's cells, and choose the site that reproduces this tilted density's mean and variance.

By Stein's identity that site is a sum over cells, with weights w = Cov(size · μ, u) / Var u and
pulls t = total − size · E μ + w · E u, where u = z'φ and the moments are the tilted density's.
This form subtracts no two precisions, so it holds its digits at any variance, 0 included.

The cells are those of the family's canonical form. With converged sites, the likelihood's
derivative in a family's shape is the tilted densities' average of the cells' own derivatives.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlh_spark.core import kernel
from mlh_spark.core.compiled import compiled
from mlh_spark.core.family import CellExpectations, Family
from mlh_spark.core.kernel import TiltedMoments
from mlh_spark.core.quadrature import Integrand, Tilted, integrate
from mlh_spark.core.sites import (
    CellTerms,
    Rule,
    SiteInputs,
    Sites,
    Taylor,
    gather_sites,
    weighted_gram,
)
from mlh_spark.core.tree import Groups

LEAST_SHARE = 1e-8  # of a variance that is 0, or of a precision that is all the site's own


@dataclass(frozen=True)
class MomentMatched:
    family: Family
    observed_information: bool = False  # also correct Σ w x x' to the curvature in β
    skewness: bool = False  # also give `Sites.skewness`

    @property
    def warm_up(self) -> tuple[Rule, ...]:
        return (Taylor(self.family),) * 2

    def sites(self, inputs: SiteInputs) -> Sites:
        beta, old, marginal = inputs.beta, inputs.sites, inputs.marginal
        groups = self.family.canonical_groups(inputs.groups)
        assert old is not None and marginal is not None, "the warm-up makes the first sites"
        centre = marginal.mean
        scale = np.sqrt(np.maximum(marginal.variance, LEAST_SHARE / (1 + old.precision)))
        curvature = np.maximum(1 - old.precision * scale**2, LEAST_SHARE**2)
        slope = (old.shift[0] - old.precision * centre) * scale
        predictor = groups.predictor(beta)
        predictor += groups.per_cell(centre)

        moments = self._moments(groups, predictor, (scale, curvature, slope))
        weight = np.maximum(moments.weight[:-1], 0, out=moments.weight[:-1])
        pull = groups.per_cell(centre + scale * moments.centre)
        pull *= weight
        pull += groups.total - moments.expected[:-1]
        cells = CellTerms(groups, weight, pull)
        if self.observed_information:
            correction = weighted_gram(groups, moments.excess[:-1]) - moments.bend
            cells = cells._replace(curvature=correction)
        sites = old.towards(gather_sites(inputs, cells), inputs.damping)
        if self.skewness:
            sites = replace(sites, skewness=moments.skewness)

        # Scale each site so that cavity × site has the tilted density's mass.
        a, h = sites.shift[0], sites.precision
        width, lean = curvature + h * scale**2, (a - h * centre) * scale - slope
        log_mass = (a - h * centre / 2) * centre + (lean**2 / width + np.log(2 * np.pi / width)) / 2
        sites.gram[0, 0] = -2 * ((moments.log_mass - log_mass).sum() + groups.total @ predictor)
        if self.family.shape is None:
            return sites
        average = predictor + groups.per_cell(scale * moments.centre)
        expected = CellExpectations(average, moments.cumulant[:-1], moments.expected[:-1])
        terms = self.family.shape_terms(inputs.groups, expected)
        sites.gram[0, 0] -= 2 * terms.constant
        return replace(sites, shape_score=terms.score, shape_information=terms.information)

    def _moments(
        self, groups: Groups, predictor: np.ndarray, cavity: tuple[np.ndarray, ...]
    ) -> TiltedMoments:
        cells, width = len(predictor) + 1, groups.fixed.shape[1] * self.observed_information
        moments = TiltedMoments(
            log_mass=np.empty(len(groups)),
            centre=np.empty(len(groups)),
            expected=np.empty(cells),
            weight=np.empty(cells),
            excess=np.zeros(cells * self.observed_information),
            bend=np.zeros((width, width)),
            cumulant=np.empty(0 if self.family.shape is None else cells),
            skewness=np.empty(len(groups) * self.skewness),
        )
        pending, form = np.ones(len(groups), bool), self.family.canonical
        if form.kernel and (module := compiled("_tilt")):
            pending = kernel.tilted_moments(module, form, groups, predictor, cavity, moments)
            if not pending.any():
                return moments
        for chosen, places, size, total in groups.panels(np.flatnonzero(pending)):
            own = (part[chosen] for part in cavity)
            predictors = np.where(size > 0, predictor.take(places, mode="clip"), 0)
            integrand = Integrand(np.arange(len(chosen)), predictors, size, total, *own)
            for tilted in integrate(form, integrand):
                place = tilted.place
                self._add(moments, groups, tilted, chosen[place], places[:, place], size[:, place])
        return moments

    def _add(
        self,
        moments: TiltedMoments,
        groups: Groups,
        tilted: Tilted,
        chosen: np.ndarray,
        cells: np.ndarray,
        size: np.ndarray,
    ) -> None:
        probability = tilted.probability
        centre = np.einsum("kn,kn->n", probability, tilted.points)
        deviation = (tilted.points - centre) * tilted.scale
        moment = probability * deviation
        variance = np.einsum("kn,kn->n", moment, deviation) + 1e-100
        expected = np.einsum("ckn,kn->cn", tilted.mean, probability)
        line = np.einsum("ckn,kn->cn", tilted.mean, moment) / variance
        moments.log_mass[chosen], moments.centre[chosen] = tilted.log_mass, centre
        moments.expected[cells], moments.weight[cells] = size * expected, size * line
        if self.skewness:
            moments.skewness[chosen] = np.einsum("kn,kn->n", moment, deviation**2) / variance**3
        if len(moments.cumulant):
            moments.cumulant[cells] = size * np.einsum("ckn,kn->cn", tilted.cumulant, probability)
        if not self.observed_information or len(cells) == 1:
            return
        # The exact curvature in β is Σ x x' size · E μ' − Var Σ x size · μ (Louis's identity). The
        # sites already account for the part of each μ that is a straight line in u.
        slope = np.einsum("ckn,kn->cn", self.family.canonical.variance(tilted.mean), probability)
        moments.excess[cells] = size * (slope - line)
        off_line = tilted.mean - expected[:, None] - line[:, None] * deviation
        off_line *= size[:, None] * np.sqrt(probability * tilted.passed)
        fixed = groups.fixed[groups.pattern.take(cells.T, mode="clip")]
        summed = (off_line.T @ fixed).reshape(off_line[0].size, len(moments.bend))
        moments.bend[:] += summed.T @ summed
