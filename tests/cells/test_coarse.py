"""`--coarse random`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mlh_spark as mlh
from mlh_spark.encoding.specification import Specification
from mlh_spark.engines.planning import planned
from mlh_spark.engines.sources import open_frame
from mlh_spark.methods import find_method
from tests.support import estimates, formula, ragged


def cells_of(rows, text, family, coarse="random", seed=0, weights=None):
    spec = Specification(text, family, weights=weights, coarse=coarse)
    with planned(open_frame(rows), spec, find_method(None, family), "auto", seed) as data:
        return data.forest.cells, data.forest.statistics


def test_rows_are_shared_evenly_among_the_children_level_by_level():
    paths = [("p", "1"), ("p", "2"), ("p", "3"), ("q", "1"), ("r", None), (None, None)]
    rows = pd.DataFrame(paths, columns=["a", "b"]).assign(y=[1] * 5 + [9000], n=[2] * 5 + [90000])
    cells, _ = cells_of(rows, "cbind(y, n - y) ~ 1 + (1 | a/b)", "binomial")
    assert cells.paths.depth.tolist() == [2, 2, 2, 2, 1]  # no row names a child of r
    shares = np.array([1, 1, 1, 3, 3]) / 9
    assert stats.chisquare(cells.sums.size - 2, 90000 * shares).pvalue > 0.001
    assert stats.chisquare(cells.sums.total - 1, 9000 * shares).pvalue > 0.001


def test_gaussian_rows_move_with_their_own_responses():
    rows = pd.DataFrame({"a": [*"pqrs", *[None] * 12], "y": [0] * 4 + [2**k for k in range(12)]})
    cells, _ = cells_of(rows, "y ~ 1 + (1 | a)", "gaussian")
    totals = cells.sums.total.astype(int)
    assert [bin(total).count("1") + 1 for total in totals] == cells.sums.size.tolist()
    assert np.bitwise_or.reduce(totals) == 2**12 - 1 and np.count_nonzero(totals) > 2


@settings(max_examples=8)
@given(st.sampled_from(["binomial", "poisson", "gaussian"]), st.integers(0, 99), st.booleans())
def test_nothing_is_lost_and_no_node_is_made(family, seed, fractional):
    rows = ragged(seed, family, coarse=0.4).assign(w=lambda rows: 1 + rows.n * 0.3 * fractional)
    kept, moved = (
        cells_of(rows, formula(family), family, coarse, seed, "w") for coarse in ("keep", "random")
    )

    def facts(cells, statistics):
        sums = cells.sums
        squares = (sums.scatter + sums.total**2 / sums.size) * (family == "gaussian")
        by_x = sums.total * cells.patterns.fixed[cells.pattern, 1]
        return [*statistics.nodes, *np.sum([*sums[:3], sums.constant, squares, by_x], axis=1)]

    np.testing.assert_allclose(facts(*moved), facts(*kept))
    assert moved[1].size[:-1].sum() < kept[1].size[:-1].sum() / 2


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_the_fit_depends_on_the_seed_and_not_on_the_rows_order_or_grouping(family):
    def fit(rows, **more):
        return estimates(mlh.fit(rows, formula(family), family, coarse="random", **more))

    rows = ragged(1, family, coarse=0.3)
    twice = pd.concat([rows, rows]).sample(frac=1, random_state=0)
    np.testing.assert_allclose(fit(twice), fit(rows.assign(w=2), weights="w"), atol=1e-6)
    assert np.abs(fit(twice) - fit(twice, seed=1)).max() > 1e-3
