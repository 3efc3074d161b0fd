"""The filter and smoother against a dense joint Gaussian, on random ragged trees."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from mlh_spark.core.sites import Exact
from mlh_spark.core.sweep import Point, SiteUpdate, filter_up, smooth_down, update_sites
from mlh_spark.core.tree import Groups, Level, Tree
from mlh_spark.methods.layout import units


def random_tree(rng, depth, terms):
    """Any node, the root too, may hold up to three cells, each with its own direction."""
    levels, parent = [], np.zeros(1, int)
    for level in range(depth + 1):
        node = np.repeat(np.arange(len(parent)), rng.integers(0, 4, len(parent)))
        count = len(node)
        groups = Groups(
            node=node,
            direction=rng.normal(size=(terms, count)),
            start=np.arange(count + 1),
            pattern=np.arange(count),
            size=rng.uniform(0.5, 3, count),
            total=rng.normal(size=count),
            fixed=rng.normal(size=(count, 2)),
            offset=rng.normal(size=count),
        )
        levels.append(Level(level, parent, groups))
        children = rng.integers(0, 4, len(parent))
        children[0] += 1
        parent = np.repeat(np.arange(len(parent)), children)
    return Tree(levels)


class Dense:
    """φ = ancestry · steps. A cell's mean is its predictor + z'φ + noise of variance 1/size."""

    def __init__(self, tree, point):
        terms = len(point.gammas[0])
        self.first = np.cumsum([0, *map(len, tree.levels)])
        ancestry, reading = np.eye(self.first[-1]), []
        for level in tree.levels:
            for node in range(len(level) if level.depth else 0):
                above = self.first[level.depth - 1] + level.parent[node]
                ancestry[self.first[level.depth] + node] += ancestry[above]
            for node, z in zip(level.groups.node, level.groups.direction.T, strict=True):
                reading.append(np.kron(np.eye(self.first[-1])[self.first[level.depth] + node], z))
        reading = np.reshape(reading, (-1, self.first[-1] * terms))
        steps = block_diag(*(point.gammas[lv.depth] for lv in tree.levels for _ in range(len(lv))))
        prior = np.kron(ancestry, np.eye(terms)) @ steps @ np.kron(ancestry, np.eye(terms)).T
        groups = [level.groups for level in tree.levels]
        self.size = np.concatenate([g.size for g in groups])
        self.x = np.concatenate([g.fixed for g in groups])
        self.error = (
            np.concatenate([g.total / g.size - g.offset for g in groups]) - self.x @ point.beta
        )
        self.marginal = reading @ prior @ reading.T + np.diag(1 / self.size)
        gain = prior @ reading.T @ np.linalg.inv(self.marginal)
        self.mean = (gain @ self.error).reshape(-1, terms)
        self.covariance = (prior - gain @ reading @ prior).reshape(self.first[-1], terms, -1, terms)

    def log_likelihood(self):
        return multivariate_normal(cov=self.marginal).logpdf(self.error)


def setting(seed, depth, terms):
    """Each level's covariance has a random rank, so 0 and singular ones are among them."""
    rng = np.random.default_rng(seed)
    tree = random_tree(rng, depth, terms)
    while sum(len(level.groups) for level in tree.levels) < 3:
        tree = random_tree(rng, depth, terms)
    roots = [rng.normal(size=(terms, rng.integers(terms + 1))) for _ in range(depth)]
    gammas = [np.zeros((terms, terms)), *(root @ root.T for root in roots)]
    bases = [np.zeros((0, terms, terms)), *[units(terms)] * depth]
    point = Point(rng.normal(size=2), gammas, bases)
    warm = update_sites(tree, None, point, SiteUpdate(Exact()))
    filtered = filter_up(tree, warm, point)
    return tree, point, filtered, smooth_down(tree, warm, point, filtered)


trees = given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 3))


@trees
def test_means_variances_and_parent_covariances(seed, depth, terms):
    tree, point, filtered, downward = setting(seed, depth, terms)
    dense = Dense(tree, point)
    for level in tree.levels[1:]:
        nodes = dense.first[level.depth] + np.arange(len(level))
        parents = dense.first[level.depth - 1] + level.parent
        mean, covariance = downward.smoothed[level.depth].posterior
        above = downward.smoothed[level.depth - 1].posterior.covariance[..., level.parent]
        with_parent = np.einsum("ijn,jkn->nik", filtered[level.depth].shrinkage, above)
        np.testing.assert_allclose(mean[:, 0].T, dense.mean[nodes], atol=1e-9)
        np.testing.assert_allclose(covariance.T, dense.covariance[nodes, :, nodes], atol=1e-9)
        np.testing.assert_allclose(with_parent, dense.covariance[nodes, :, parents], atol=1e-9)


@trees
def test_log_likelihood_and_normal_equations(seed, depth, terms):
    tree, point, _, downward = setting(seed, depth, terms)
    dense, totals = Dense(tree, point), downward.totals
    constant = np.log(dense.size / (2 * np.pi)).sum() / 2
    value = constant - (totals.gram[0, 0] + totals.log_determinant) / 2
    assert value == pytest.approx(dense.log_likelihood(), abs=1e-8)
    columns = np.column_stack([dense.error, dense.x])
    expected = columns.T @ np.linalg.solve(dense.marginal, columns)
    np.testing.assert_allclose(totals.gram, expected, atol=1e-8)


@trees
def test_score_equals_finite_differences(seed, depth, terms):
    tree, point, _, downward = setting(seed, depth, terms)

    def moved(level, change):
        gammas = [gamma + change * (place == level) for place, gamma in enumerate(point.gammas)]
        return Dense(tree, Point(point.beta, gammas, point.bases)).log_likelihood()

    steps = [(level, 1e-6 * unit) for level in range(1, depth + 1) for unit in units(terms)]
    expected = [(moved(level, step) - moved(level, -step)) / 2e-6 for level, step in steps]
    score = (downward.totals.squares[:, 0, 0] - downward.totals.trace) / 2
    np.testing.assert_allclose(score, expected, rtol=1e-5, atol=1e-5)
