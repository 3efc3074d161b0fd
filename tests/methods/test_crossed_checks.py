"""Precisions, separation and variances that cannot be estimated, in models with several trees."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import mlh_spark as mlh
from mlh_spark.methods import separation
from tests.support import estimates

SOLVERS = pytest.mark.parametrize("solver", ["exact", "iterative"])
BOTH = "(1 | subject) + (1 | item)"


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    subject, item = np.divmod(rng.choice(24 * 12, 200, replace=False), 12)
    x, w = rng.normal(size=200).round(1), rng.lognormal(-6, 1, 200)
    eta = (0.5 + rng.normal(0, 0.4, 24)[subject]) * x + rng.normal(0, 0.8, 24)[subject]
    eta += rng.normal(0, 0.7, 12)[item] + rng.normal(0, 0.4, 12)[item] * x
    return pd.DataFrame(
        {"subject": subject, "item": item, "x": x, "w": w, "treat": subject % 2, "hard": item % 2}
    ).assign(y=eta + rng.normal(size=200) / np.sqrt(400 * w), hit=eta > rng.logistic(size=200))


def notes(model):
    return "\n".join(model.summary()["warnings"])


def test_the_likelihood_with_precisions_is_the_dense_one(rows):
    text, options = f"y ~ x + {BOTH}", {"family": "gaussian", "precision": "w", "method": "ml"}
    exact = mlh.fit(rows, text, solver="exact", **options)
    fitted = exact.fitted
    covariance = np.diag(fitted.residual_variance / rows.w)
    for key, variance in zip(("subject", "item"), fitted.level_covariances.ravel(), strict=True):
        covariance += variance * np.equal.outer(rows[key].to_numpy(), rows[key].to_numpy())
    mean = fitted.coefficients[0] + fitted.coefficients[1] * rows.x
    dense = multivariate_normal(mean, covariance).logpdf(rows.y)
    assert fitted.log_likelihood == pytest.approx(dense, abs=1e-6)
    iterative = mlh.fit(rows, text, solver="iterative", **options)
    np.testing.assert_allclose(estimates(iterative), estimates(exact), rtol=0.03, atol=1e-4)


@SOLVERS
def test_the_precisions_unit_does_not_matter(rows, solver):
    small, large = (
        mlh.fit(scaled, f"y ~ x + {BOTH}", "gaussian", precision="w", solver=solver)
        for scaled in (rows, rows.assign(w=1e10 * rows.w))
    )
    pd.testing.assert_frame_equal(small.predict(rows), large.predict(rows), atol=1e-3)


@SOLVERS
@pytest.mark.parametrize("after_a_fit", [False, True])
def test_a_separated_category_gets_the_prior(rows, solver, after_a_fit, monkeypatch):
    if after_a_fit:  # as with many covariate patterns
        monkeypatch.setattr(separation, "CHEAP", 0)
    rare = rows.index.isin(rows.index[rows.hit][:3])
    model = mlh.fit(rows.assign(rare=rare), f"hit ~ x + rare + {BOTH}", solver=solver)
    assert notes(model).startswith("separation: 'rare[true]' can") and model.fitted.converged
    assert model.predict(rows.assign(rare=rare)).prediction[rare].between(0.5, 0.99).all()
    without = mlh.fit(rows[~rare], f"hit ~ x + {BOTH}", solver=solver)
    np.testing.assert_allclose(
        model.fitted.coefficients[:2], without.fitted.coefficients, atol=0.03
    )


@pytest.mark.parametrize(
    ("random", "said"),
    [
        ("(x | subject) + (x | item)", None),
        ("(hard | subject) + (treat | item)", None),
        ("(treat | subject) + (treat | item)", "level 'subject' cannot all be estimated: 'treat'"),
        ("(hard | subject) + (hard | item)", "level 'item' cannot all be estimated: 'hard'"),
        (f"{BOTH} + (1 | subject:item)", "each of its groups has one row"),
        (f"C(item) + {BOTH}", "level 'item' cannot be estimated: the fixed effects"),
        (f"C(subject) + {BOTH}", "level 'subject' cannot be estimated: the fixed effects"),
    ],
)
def test_just_what_cannot_be_estimated_is_named(rows, random, said):
    model = mlh.fit(rows, f"y ~ x + {random}", "gaussian")
    found = [note for note in model.summary()["warnings"] if "cannot" in note]
    assert len(found) == (said is not None) and all(said in note for note in found)
    assert model.fitted.converged


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        (
            "y ~ x + (treat | subject) + (1 | item)",
            {"family": "gaussian", "precision": "w"},
            "treat",
        ),
        (f"hit ~ x + rare + {BOTH}", {}, "separation"),
    ],
)
def test_spark_agrees(spark, rows, text, options, said):
    rows = rows.assign(rare=rows.index.isin(rows.index[rows.hit][:3]))
    local = mlh.fit(rows, text, **options)
    there = mlh.fit(spark.createDataFrame(rows), text, plan="subtrees", **options)
    assert said in notes(there) and notes(there) == notes(local)
    np.testing.assert_allclose(estimates(there), estimates(local), atol=2e-3)
