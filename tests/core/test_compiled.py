"""Results without the compiled code are the same as with it."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlh_spark as mlh
from mlh_spark.core import compiled as loader
from mlh_spark.core.convergence import SweepRequest, TreeSolver
from mlh_spark.core.families import FAMILIES
from mlh_spark.core.propagation import MomentMatched
from mlh_spark.core.sweep import Point
from mlh_spark.core.tree import Groups, Level, Tree
from mlh_spark.formula import packing
from mlh_spark.synthetic.content_match import ImpressionLog
from mlh_spark.synthetic.deep_sparse import DeepSparseLog
from tests.crossed_support import crossed_rows
from tests.support import estimates, formula, ragged

MODULES = [source.stem for source in Path(loader.__file__).parent.glob("*.c")]
pytestmark = pytest.mark.skipif(
    not any(map(loader.compiled, MODULES)), reason="the C modules are not built"
)


@contextmanager
def numpy_only():
    loader.compiled.cache_clear()
    try:
        with mock.patch.object(loader, "INTERFACE", -1):
            assert not any(map(loader.compiled, MODULES))
            yield
    finally:
        loader.compiled.cache_clear()


def test_every_module_is_built():
    assert all(map(loader.compiled, MODULES))


def log_case(log):
    rows = pa.concat_tables(table for part, _, table in log.days() if part == "train")
    return rows.to_pandas(), log.truth()["formula"], "binomial"


CASES = {
    "pyramid": lambda: log_case(ImpressionLog(0.001, 0)),
    "covariates": lambda: log_case(ImpressionLog(0.001, 0, covariates=True)),
    "deep and sparse": lambda: log_case(DeepSparseLog(0.02, 0)),
    "poisson": lambda: (ragged(1, "poisson", coarse=0.2), formula("poisson"), "poisson"),
    "gaussian": lambda: (ragged(2, coarse=0.2), formula("gaussian"), "gaussian"),
}


@pytest.mark.parametrize(
    ("case", "method"), [*((case, None) for case in CASES), ("pyramid", "kf"), ("poisson", "pql2")]
)
def test_a_fit_and_its_predictions(case, method):
    rows, text, family = CASES[case]()
    if case == "covariates":
        rows["region"] %= 20
    fast = mlh.fit(rows, text, family, method=method)
    predictions = fast.predict(rows[:500])
    with numpy_only():
        plain = mlh.fit(rows, text, family, method=method)
        pd.testing.assert_frame_equal(plain.predict(rows[:500]), predictions, rtol=1e-6)
    np.testing.assert_allclose(estimates(fast), estimates(plain), rtol=1e-6, atol=1e-8)


def binomial_tree(rng, depth, columns):
    """Any node, the root too, may hold cells, and any inner node may be childless."""
    levels, parent = [], np.zeros(1, int)
    for level in range(depth + 1):
        node = np.flatnonzero(rng.random(len(parent)) < 0.7)
        start = np.append(0, np.cumsum(rng.integers(1, 12, len(node))))
        size = rng.choice([1.0, 1.0, 2.5, 40.0], start[-1])
        total, pattern = size * (rng.random(len(size)) < 0.3), rng.integers(9, size=len(size))
        fixed, offset = rng.normal(size=(9, columns)), rng.normal(size=9)
        groups = Groups(node, None, start, pattern, size, total, fixed, offset)
        levels.append(Level(level, parent, groups))
        children = rng.integers(0, 4, len(parent))
        children[0] += 1
        parent = np.repeat(np.arange(len(parent)), children)
    return Tree(levels)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0, 1, 3, 11]), st.booleans())
def test_the_totals_of_sweeps_on_random_trees(seed, depth, columns, observed):
    rng = np.random.default_rng(seed)
    tree = binomial_tree(rng, depth, columns)
    variances = [0, *rng.choice([0, 0.1, 1, 9], depth)]
    bases = [np.ones((0, 1, 1)), *(np.full((rng.integers(2), 1, 1), 1.5) for _ in range(depth))]
    gammas = [np.full((1, 1), float(variance)) for variance in variances]
    point = Point(rng.normal(0, 0.2, columns), gammas, bases)
    rule = MomentMatched(FAMILIES["binomial"], observed)

    def totals():
        solver = TreeSolver(tree)
        solver.converge_sites(SweepRequest(point, rule, 0.01))
        return solver.converge_sites(SweepRequest(replace(point, beta=point.beta + 0.1), rule))

    fast = totals()
    with numpy_only():
        plain = totals()
    for name, expected in vars(plain).items():
        np.testing.assert_allclose(getattr(fast, name), expected, 1e-6, 1e-7, err_msg=name)


@pytest.mark.parametrize("solver", ["exact", "iterative"])
def test_a_crossed_fit_with_a_coded_factor(solver):
    rows = crossed_rows(0, "binomial")
    rows["region"] = np.random.default_rng(0).integers(18, size=len(rows))
    text = "cbind(y, n - y) ~ x + C(region) + (1 | a/b) + (1 | c) + (1 | d/e)"
    fast = mlh.fit(rows, text, solver=solver)
    with numpy_only(), mock.patch.object(packing, "FEWEST_COLUMNS", 10**6):
        plain = mlh.fit(rows, text, solver=solver)
    np.testing.assert_allclose(estimates(fast), estimates(plain), rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(fast.predict(rows).prediction, plain.predict(rows).prediction, 1e-3)
