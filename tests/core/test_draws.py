"""Keyed random numbers, and the data simulated from them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mlh_spark.core.draws import Purpose, binomial_quantile, poisson_quantile, uniforms
from mlh_spark.methods.simulation import Simulation
from tests.support import formula, problem_of, ragged

KEYS = np.arange(2000, dtype=np.uint64)


def test_streams_are_uniform_and_unrelated():
    streams = [(0, Purpose.EFFECT), (1, Purpose.EFFECT), (0, Purpose.CHILD), (0, Purpose.CHILD, 0)]
    draws = np.array([uniforms(KEYS, *stream) for stream in streams])
    assert min(stats.kstest(row, "uniform").pvalue for row in draws) > 0.001
    assert np.abs(np.corrcoef(draws) - np.eye(4)).max() < 0.08


@given(st.integers(0, 3000), st.floats(1e-6, 1 - 1e-6), st.integers(0, 2**70))
def test_quantiles_are_scipys(trials, rate, seed):
    chance = uniforms(KEYS[:200], seed, Purpose.RESPONSE)
    n, p = np.full(200, float(trials)), np.full(200, rate)
    np.testing.assert_array_equal(binomial_quantile(chance, n, p), stats.binom.ppf(chance, n, p))
    np.testing.assert_array_equal(poisson_quantile(chance, n * p), stats.poisson.ppf(chance, n * p))


def test_certain_and_huge_counts():
    chance = np.array([0.3, 0.3])
    assert binomial_quantile(chance, np.array([5.0, 5]), np.array([0.0, 1])).tolist() == [0, 5]
    np.testing.assert_allclose(poisson_quantile(chance, np.array([0, 1e15])), [0, 1e15], rtol=1e-7)


def test_simulated_cells_have_the_models_moments():
    rows = ragged(1, sd=(0.7, 0.5), top=4, coarse=0.2, slope=0.5).assign(
        x=lambda rows: rows.x.round() + 1
    )
    problem = problem_of(rows, "y ~ x + (x | a) + (1 | a:b)", "gaussian")
    gammas = np.array([[[1.0, -0.4], [-0.4, 0.5]], [[0.6, 0], [0, 0]]])
    beta = np.linalg.solve(problem.forest.coordinates.fixed, [1.0, -2.0])
    model = Simulation.at(problem, np.append(beta, problem.layout.from_user(gammas)), 0.8)
    cells = problem.forest.cells
    sums = [replace(model, number=number)(cells).sums for number in range(1500)]

    z, size, codes = cells.patterns.random[cells.pattern], cells.sums.size, cells.paths.codes
    same = np.logical_and.accumulate((codes[:, None] == codes[..., None]) & (codes[:, None] >= 0))
    expected = (same * (z @ gammas @ z.T)).sum(axis=0) + np.diag(0.8 / size)
    whitened = np.array([s.total / size - z @ [1, -2] for s in sums])
    whitened = np.linalg.solve(np.linalg.cholesky(expected), whitened.T)
    assert np.abs(whitened.mean(axis=1)).max() < 0.1
    assert np.abs(np.cov(whitened) - np.eye(len(cells))).max() < 0.13
    assert np.mean([s.scatter.sum() for s in sums]) == pytest.approx(0.8 * (size - 1).sum(), 0.05)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_a_cells_draw_does_not_depend_on_the_other_cells(family):
    problem = problem_of(ragged(2, family, coarse=0.2), formula(family), family)
    model = Simulation.at(problem, np.append(problem.flat, problem.layout.uniform(0.5)))
    cells = problem.forest.cells
    some = np.arange(0, len(cells), 3)
    alone = model(cells.take(some).compact()).sums.total
    np.testing.assert_allclose(alone, model(cells).sums.total[some], rtol=1e-12)
