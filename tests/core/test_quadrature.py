"""The one-dimensional integrals against adaptive quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.special import expit
from scipy.stats import norm

from mlh_spark.core import propagation, quadrature
from mlh_spark.core.convergence import SweepRequest, TreeSolver
from mlh_spark.core.families import FAMILIES
from mlh_spark.core.propagation import MomentMatched
from mlh_spark.core.quadrature import Integrand, integrate
from mlh_spark.core.sweep import SiteUpdate, update_sites
from tests.support import formula, problem_of, ragged

CUMULANTS = {"binomial": lambda eta: np.logaddexp(0, eta), "poisson": np.exp}


@pytest.mark.parametrize("family", CUMULANTS)
@pytest.mark.parametrize(
    ("predictor", "size", "total", "scale", "curvature"),
    [
        ([-4, -4.5], [3, 1], 0, 0.9, 0.95),  # a sparse leaf
        ([-4, -4.5], [300, 100], 2, 0.5, 0.4),
        ([0.5, -1], [1, 1], 2, 1.8, 0.6),
        ([2, 1], [1, 1], 0, 7.0, 1.0),  # a cliff on one side, the wide cavity on the other
        ([-9, -8], [1e6, 1e6], 40_000, 1.0, 1.0),  # narrow, and far from where it is looked for
        ([-1, 1], [5, 5], 3, 1e-4, 1.0),
    ],
)
def test_tilted_moments(family, predictor, size, total, scale, curvature):
    def log_density(s):
        cumulant = CUMULANTS[family](np.minimum(np.add(predictor, scale * s), 300))
        return total * scale * s - np.dot(size, cumulant) - curvature * s**2 / 2 - 0.1 * s

    mode = minimize_scalar(lambda s: -log_density(s), bounds=(-9, 9)).x
    breaks = mode + np.outer([-1, 1], [0.01, 0.1, 1, 4]).ravel()
    mass, first, second = (
        quad(
            lambda s, k=k: (s - mode) ** k * np.exp(log_density(s) - log_density(mode)),
            *(mode - 15, mode + 15),
            points=breaks,
        )[0]
        for k in range(3)
    )
    sd = np.sqrt(second / mass - (first / mass) ** 2)

    per_group = (np.array([value], float) for value in (total, scale, curvature, 0.1))
    integrand = Integrand(np.zeros(1, int), np.c_[predictor] * 1.0, np.c_[size] * 1.0, *per_group)
    *_, tilted = integrate(FAMILIES[family], integrand)
    mean = (tilted.probability * tilted.points).sum()
    spread = np.sqrt((tilted.probability * (tilted.points - mean) ** 2).sum())
    assert tilted.log_mass[0] == pytest.approx(log_density(mode) + np.log(mass), abs=1e-4)
    assert mean == pytest.approx(mode + first / mass, abs=1e-4 * sd)
    assert spread == pytest.approx(sd, rel=1e-4)


@pytest.mark.parametrize("sd", [0, 0.3, 0.5, 0.99, 1.7, 8, 40])
def test_average_rate_keeps_its_relative_accuracy(sd):
    centres = np.array([-25, -6, -0.7, 0, 3.0])
    grid = np.linspace(-12, 12, 200_001)
    expected = expit(centres[:, None] + sd * grid) @ norm.pdf(grid) * (grid[1] - grid[0])
    found = FAMILIES["binomial"].average_mean(centres, np.full(5, float(sd**2)))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.skipif(propagation.compiled("_tilt") is None, reason="the kernel is not built")
@pytest.mark.parametrize("family", CUMULANTS)
@pytest.mark.parametrize("sd", [0.0, 0.7, 1.8, 4.0])
def test_the_compiled_kernel_gives_numpys_sites(family, sd, monkeypatch):
    problem = problem_of(ragged(1, family, top=20, coarse=0.1), formula(family), family)
    point = problem.layout.point(problem.flat, problem.layout.uniform(sd**2))
    solver = TreeSolver(problem.forest.shards[0].tree)
    solver.converge_sites(SweepRequest(point, MomentMatched(problem.family), 0.1))
    update = SiteUpdate(MomentMatched(problem.family, observed_information=True, skewness=True))
    compiled = update_sites(solver.tree, solver.warm, point, update)
    monkeypatch.setattr(propagation, "compiled", lambda name: None)
    monkeypatch.setattr(quadrature, "TRAPEZOID_STEP", 0.3)  # the grids differ, so refine NumPy's
    for found, expected in zip(
        compiled, update_sites(solver.tree, solver.warm, point, update), strict=True
    ):
        spread = found.marginal.variance**1.5  # which makes the skewness a pure number
        np.testing.assert_allclose(
            found.sites.skewness * spread, expected.sites.skewness * spread, atol=1e-7
        )
        for name in ("precision", "shift", "gram"):
            np.testing.assert_allclose(
                getattr(found.sites, name), getattr(expected.sites, name), rtol=1e-7, atol=1e-7
            )
