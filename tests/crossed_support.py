"""Synthetic rows on random crossed trees, and their dense joint Gaussian."""

import numpy as np
import pandas as pd

TREES = {"ab": (4, 11), "c": (7,), "de": (3, 6)}  # key columns, and the nodes of each level
SD = {"a": 0.6, "b": 0.5, "c": 0.7, "d": 0.5, "e": 0.4}


def crossed_rows(seed, family="gaussian", rows=160, scale=1, missing=0.0, slope=0.0):
    """The trees are partly confounded. With `missing`, paths stop early or lack a whole tree."""
    rng = np.random.default_rng(seed)
    x, shared = rng.normal(size=rows).round(1), rng.random(rows)
    eta, keys = -0.5 + 0.5 * x, {}
    for names, counts in TREES.items():
        place = np.where(rng.random(rows) < 0.4, shared, rng.random(rows))
        leaf = (place * counts[-1] * scale).astype(int)
        depth = np.where(rng.random(rows) < missing, rng.integers(len(names), size=rows), 9)
        for level, (name, count) in enumerate(zip(names, counts, strict=True)):
            node = leaf * count // counts[-1]
            effects = rng.normal(size=(2, count * scale))[:, node] * (depth > level)
            eta += SD[name] * effects[0] + slope * effects[1] * x
            keys[name] = np.where(depth > level, np.char.add(name, node.astype(str)), None)
    n = rng.integers(1, 5, rows)
    y = {
        "gaussian": eta + rng.normal(0, 0.8, rows),
        "binomial": rng.binomial(n, 1 / (1 + np.exp(-eta))),
        "poisson": rng.poisson(n * np.exp(eta)),
    }[family]
    return pd.DataFrame({"y": y, "n": n, "x": x, **keys})


def same_node(left, right, columns):
    """Whether each left row and each right row name one node by these columns."""
    pairs = [(left[c].to_numpy()[:, None], right[c].to_numpy()) for c in columns]
    return np.all([(a == b) & pd.notna(a) for a, b in pairs], axis=0)


def level_columns(encoding):
    trees = encoding.hierarchy.trees
    return [tree.key_columns[: level.width] for tree in trees for level in tree.levels]


def random_design(rows, encoding):
    columns = {"Intercept": np.ones(len(rows)), "x": rows.x.to_numpy()}
    return np.column_stack([columns[name] for name in encoding.random_names])


def effect_covariance(left, right, encoding, covariances):
    """Cov(u of each left row, u of each right row), from each level's Γ in the user's units."""
    z_left, z_right = random_design(left, encoding), random_design(right, encoding)
    levels = zip(level_columns(encoding), covariances, strict=True)
    return sum(same_node(left, right, c) * (z_left @ gamma @ z_right.T) for c, gamma in levels)


def fixed_design(rows):
    return np.column_stack([np.ones(len(rows)), rows.x])


def dense_posterior(fitted, rows, covariance_with_rows, prior_variance, fixed):
    """Mean and variance of some linear functions of (β, u), with a flat prior on β."""
    x = fixed_design(rows)
    marginal = effect_covariance(rows, rows, fitted.encoding, fitted.level_covariances)
    precision = np.linalg.inv(marginal + fitted.residual_variance * np.eye(len(rows)))
    beta_covariance = np.linalg.inv(x.T @ precision @ x)
    beta = beta_covariance @ x.T @ precision @ rows.y.to_numpy()
    gain = covariance_with_rows @ precision
    gradient = fixed - gain @ x
    given_beta = prior_variance - (gain * covariance_with_rows).sum(axis=1)
    mean = fixed @ beta + gain @ (rows.y.to_numpy() - x @ beta)
    return mean, given_beta, given_beta + (gradient @ beta_covariance * gradient).sum(axis=1)
