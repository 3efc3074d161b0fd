"""Both solvers against a dense joint Gaussian, on random crossed forests."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlh_spark.api.problem import problem_for
from mlh_spark.core.convergence import SweepRequest
from mlh_spark.core.crossed import columns, incidence, iterative, preconditioner
from mlh_spark.core.crossed.probes import Probes
from mlh_spark.core.crossed.solver import Accuracy
from mlh_spark.core.sites import Exact
from mlh_spark.encoding.specification import Specification
from mlh_spark.engines import crossed
from mlh_spark.engines.planning import planned
from mlh_spark.engines.sources import open_frame
from mlh_spark.methods import find_method
from mlh_spark.methods.options import Options
from tests.crossed_support import crossed_rows, effect_covariance, fixed_design

TERMS = [
    "(1 | a/b) + (1 | c) + (1 | d/e)",
    "(1 | c) + (x | a/b) + (x || d)",
    "(1 | a:d/b:e) + (1 | a/b) + (x | d)",
]
forests = given(st.integers(0, 10**6), st.sampled_from(TERMS), st.sampled_from([0, 0.2]))


class Expected(NamedTuple):
    gram: np.ndarray
    log_determinant: float
    squares: np.ndarray
    trace: np.ndarray


def sweep(seed, terms, missing, accuracy, probes=16, again=False):
    """The solver's totals at random parameters, some of them 0, and what they should be."""
    rows, rng = crossed_rows(seed, missing=missing), np.random.default_rng(seed)
    frame, method = open_frame(rows), find_method("ml", "gaussian")
    with planned(frame, Specification(f"y ~ x + {terms}", "gaussian"), method, "auto") as data:
        problem, encoding = (
            problem_for(frame, data, method, Options(), None)[0],
            data.prepared.encoding,
        )
        layout, solver = problem.layout, data.forest.solver
        factors = [
            rng.normal(size=(len(b.terms),) * 2) * (rng.random() > 0.2) for b in layout.blocks
        ]
        theta, beta = layout.theta([f @ f.T for f in factors]), rng.normal(size=2)
        solver.accuracy, solver.probes = accuracy, Probes(probes, seed)
        if again:  # start from another point
            data.forest.converge_sites(SweepRequest(layout.point(beta, theta / 2), Exact()))
        request = SweepRequest(layout.point(beta, theta, True), Exact(), 1e-7)
        totals = [data.forest.converge_sites(request) for _ in range(1 + (probes > 16) * 2)][-1]
        totals.gram[0, 0] += data.forest.statistics.scatter

    def covariance(theta):
        return effect_covariance(rows, rows, encoding, layout.to_user(theta))

    x = fixed_design(rows) @ data.forest.coordinates.fixed
    design, marginal = (
        np.column_stack([rows.y - x @ beta, x]),
        np.eye(len(rows)) + covariance(theta),
    )
    precision, slopes = np.linalg.inv(marginal), list(map(covariance, np.eye(len(theta))))
    return (
        totals,
        Expected(
            design.T @ precision @ design,
            np.linalg.slogdet(marginal)[1],
            np.array([design.T @ precision @ slope @ precision @ design for slope in slopes]),
            np.array([np.vdot(precision, slope) for slope in slopes]),
        ),
        solver,
    )


@forests
@settings(max_examples=12)
def test_the_exact_solver_gives_the_likelihood_and_its_score(seed, terms, missing):
    totals, expected, _ = sweep(seed, terms, missing, Accuracy.EXACT)
    for name, value in expected._asdict().items():
        np.testing.assert_allclose(getattr(totals, name), value, rtol=1e-7, atol=1e-7)


@forests
@settings(max_examples=6)
def test_the_iterative_solver_gives_the_means_and_unbiased_traces(seed, terms, missing):
    totals, expected, solver = sweep(seed, terms, missing, Accuracy.PROBED, probes=512)
    np.testing.assert_allclose(totals.gram, expected.gram, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(totals.squares[:, 0, 0], expected.squares[:, 0, 0], 1e-5, 1e-5)
    np.testing.assert_allclose(totals.squares, expected.squares, rtol=0.02, atol=0.02)
    if solver.corrections.size:
        error = solver.corrections.std(axis=1) / np.sqrt(512)
        assert (np.abs(totals.trace - expected.trace) <= 4.5 * error + 1e-2).all()
        assert np.median(error / np.abs(expected.trace).max()) < 0.02
    assert totals.log_determinant == pytest.approx(expected.log_determinant, rel=0.2, abs=1e-9)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("room", [9, 800])
def test_a_coarse_space_changes_only_the_iterations(terms, room, monkeypatch):
    monkeypatch.setattr(preconditioner, "MAX_COARSE", room)
    found = []
    for slow in (10**6, 0):
        monkeypatch.setattr(iterative, "SLOW", slow)
        totals, expected, solver = sweep(5, terms, 0.2, Accuracy.ROUGH, again=True)
        np.testing.assert_allclose(totals.gram, expected.gram, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(totals.squares[:, 0, 0], expected.squares[:, 0, 0], 1e-5, 1e-5)
        found.append(solver.passes)
    assert solver.iterative.coarse and (room < 800 or found[1] < found[0])


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("accuracy", [Accuracy.EXACT, Accuracy.PROBED])
def test_neither_the_compiled_code_nor_the_shards_change_a_number(terms, accuracy, monkeypatch):
    first = sweep(3, terms, 0.2, accuracy)[0]
    monkeypatch.setattr(crossed, "SHARD_CELLS", 40)
    monkeypatch.setattr(crossed, "CELLS_PER_NODE", 0)
    for module in (columns, incidence):
        monkeypatch.setattr(module, "compiled", lambda name: None)
    second, _, solver = sweep(3, terms, 0.2, accuracy)
    assert len(solver.shards.shards) > 1
    for name in (*Expected._fields, "information"):
        np.testing.assert_allclose(getattr(second, name), getattr(first, name), 1e-4, 1e-4)
