"""Synthetic data, and the dense joint Gaussian that the filter is checked against."""

import numpy as np
import pandas as pd
import pyarrow as pa

from mlh_spark.api import fit as fit_module
from mlh_spark.methods import Method


def ragged(seed, family="gaussian", sd=(0.7, 0.5, 0.6), top=8, coarse=0.0, slope=0.0, trials=6):
    """Rows on a random tree. Child labels restart under each parent; some paths may stop early."""
    rng = np.random.default_rng(seed)
    labels, effect = np.arange(top)[None], rng.normal(0, sd[0], top)
    for level_sd in sd[1:]:
        children = rng.integers(1, 5, len(effect))
        parent = np.repeat(np.arange(len(effect)), children)
        rank = np.arange(len(parent)) - np.repeat(np.cumsum(children) - children, children)
        labels = np.vstack([labels[:, parent], rank])
        effect = effect[parent] + rng.normal(0, level_sd, len(parent))
    leaf = np.repeat(np.arange(len(effect)), rng.integers(1, 6, len(effect)))
    x, kind = rng.normal(size=len(leaf)).round(1), rng.integers(2, size=len(leaf))
    eta = -0.5 + (0.5 + rng.normal(0, slope, top)[labels[0, leaf]]) * x + 0.4 * kind + effect[leaf]
    n = rng.integers(1, trials + 1, len(leaf))
    y = {
        "gaussian": eta + rng.normal(0, 0.8, len(leaf)),
        "binomial": rng.binomial(n, 1 / (1 + np.exp(-eta))),
        "poisson": rng.poisson(n * np.exp(eta)),
    }[family]
    depth = np.where(rng.random(len(leaf)) < coarse, rng.integers(len(sd), size=len(leaf)), len(sd))
    keys = {
        "abcdefg"[j]: np.where(depth > j, np.char.add("n", labels[j, leaf].astype(str)), None)
        for j in range(len(sd))
    }
    return pd.DataFrame({"y": y, "n": n, "x": x, "kind": np.array(["u", "v"])[kind], **keys})


def formula(family, random="(1 | a/b/c)"):
    response = "cbind(y, n - y)" if family == "binomial" else "y"
    return f"{response} ~ x + kind{' + offset(log(n))' * (family == 'poisson')} + {random}"


def paths(rows, keys):
    return [tuple(key for key in row if key is not None) for row in rows[list(keys)].to_numpy()]


def shared_covariance(left, right, gammas):
    """Cov(φ at each left path, φ at each right path): the sum of Γ over their common ancestors."""
    terms = len(gammas[0])
    covariance = np.zeros((len(left), terms, len(right), terms))
    for i, one in enumerate(left):
        for k, other in enumerate(right):
            for depth, gamma in enumerate(gammas, 1):
                if min(len(one), len(other)) >= depth and one[:depth] == other[:depth]:
                    covariance[i, :, k] += gamma
    return covariance


def estimates(model):
    """Every number of a summary, in one array."""
    summary = model.summary()
    numbers = [row[key] for key in ("estimate", "std_error") for row in summary["fixed"]]
    numbers += [sd for level in summary["levels"] for sd in level["sd"]]
    return np.array([*numbers, summary["residual_sd"] or 0, summary["log_likelihood"] or 0])


def as_table(rows):
    return pa.Table.from_pandas(rows, preserve_index=False)


def problem_of(rows, text, family):
    """The `Problem` that a fit of these rows hands to its method."""
    seen = []
    default = fit_module.find_method(None, family)

    class Watching(Method):
        def load(self):
            return lambda problem: (seen.append(problem), default.load()(problem))[1]

    spec = fit_module.Specification(text, family)
    fit_module.fit_frame(
        fit_module.open_frame(rows), spec, Watching(*default), fit_module.Options()
    )
    return seen[0]
