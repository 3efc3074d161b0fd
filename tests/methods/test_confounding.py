"""Variances that the design cannot tell apart are named, and the rest is fitted."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import mlh_spark as mlh
from tests.support import estimates


@pytest.fixture(scope="module")
def sleep(data):
    rows = pd.read_csv(data / "sleepstudy.csv")
    return rows.assign(
        post=(rows.Days > 4) * 1,
        treat=rows.Subject % 2,
        arm=np.array(list("abc"))[rows.Subject % 3],
        age=1950 + rows.Subject % 37,
        site=rows.Subject // 10,
    )


def fit(rows, text, **options):
    return mlh.fit(rows, f"Reaction ~ {text}", "gaussian", **options)


def notes(model):
    return "\n".join(model.summary()["warnings"])


def test_two_visits_cannot_give_a_slope_its_variance(sleep):
    rows = sleep[sleep.Days.isin([0, 9])]
    model = fit(rows, "post + (post | Subject)")
    assert "cannot all be estimated: its groups have too few rows to tell 'post'" in notes(model)
    plain = fit(rows, "post + (1 | Subject)")
    np.testing.assert_allclose(estimates(model), np.insert(estimates(plain), 5, 0), rtol=1e-5)
    change = np.diff(rows.Reaction.to_numpy().reshape(-1, 2))
    assert model.fitted.std_errors[1] == pytest.approx(change.std(ddof=1) / 18**0.5, 1e-5)


@pytest.mark.parametrize(("slope", "term"), [("treat", "'treat'"), ("arm", "'arm[c]'")])
def test_a_slope_that_is_constant_in_each_group_is_named_and_held(sleep, slope, term):
    model = fit(sleep, f"Days + {slope} + ({slope} | Subject)")
    assert f"cannot all be estimated: {term} is constant within each of its groups" in notes(model)
    plain = fit(sleep, f"Days + {slope} + (1 | Subject)")
    assert model.fitted.log_likelihood == pytest.approx(plain.fitted.log_likelihood)


@pytest.mark.parametrize("random", ["(age | Subject)", "(Days + age || Subject)"])
def test_a_constant_slope_is_named_even_if_its_variance_can_be_estimated(sleep, random):
    said = notes(fit(sleep, f"Days + {random}"))
    assert "'age' is constant within each" in said and "'Days' is constant" not in said


def test_effects_that_share_no_group_lose_only_their_correlation(sleep):
    model = fit(sleep, "Days + (0 + C(treat) | Subject)")
    assert "the correlation of 'treat[1]' is held at 0" in notes(model)
    plain = fit(sleep, "Days + (0 + C(treat) || Subject)")
    np.testing.assert_allclose(estimates(model), estimates(plain), rtol=1e-5)


def test_only_the_level_at_fault_loses_its_slope(sleep):
    model = fit(sleep, "Days + treat + (treat | site/Subject)")
    plain = fit(sleep, "Days + treat + (treat | site) + (1 | site:Subject)")
    assert notes(model).count("cannot all") == 1 and "level 'Subject' cannot all" in notes(model)
    assert model.fitted.log_likelihood == pytest.approx(plain.fitted.log_likelihood)


def test_a_term_that_the_fixed_effects_absorb_is_held(sleep):
    model = fit(sleep, "Days + C(Subject) + (Days | Subject)")
    assert "'Intercept' at level 'Subject' cannot be estimated" in notes(model)
    plain = fit(sleep, "Days + C(Subject) + (0 + Days | Subject)")
    assert model.fitted.log_likelihood == pytest.approx(plain.fitted.log_likelihood)


def test_two_binary_visits_are_too_few_but_two_counts_are_enough(sleep):
    rows = sleep[sleep.Days.isin([2, 6])].assign(count=lambda r: (r.Reaction / 10).round())
    rows["slow"] = rows.Reaction > 285
    assert "cannot all" in notes(mlh.fit(rows, "slow ~ post + (post | Subject)", method="kf"))
    assert "cannot" not in notes(mlh.fit(rows, "count ~ post + (post | Subject)", "poisson"))


@given(st.integers(0, 10**6))
def test_the_verdict_is_that_of_the_dense_covariance_matrices(seed):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(6), rng.integers(2, rng.integers(3, 5), 6))
    rank = np.arange(len(group)) - np.searchsorted(group, group)
    x = [rank, group % 2, group, rng.integers(2, size=len(group))][rng.integers(4)]
    assume(len(set(x)) > 1)
    rows = pd.DataFrame({"g": group, "x": 100 + x / 7, "Reaction": rng.normal(size=len(x))})
    same, columns = group[:, None] == group, [np.ones(len(x)), x]
    pairs = combinations_with_replacement(columns, 2)
    matrices = [np.eye(len(x)), *(same * (np.outer(u, v) + np.outer(v, u)) for u, v in pairs)]
    independent = np.linalg.matrix_rank(np.reshape(matrices, (4, -1))) == 4
    assert ("cannot all" not in notes(fit(rows, "1 + (x | g)"))) == independent


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["subtrees", "levels"])
def test_spark_says_the_same(spark, sleep, plan):
    rows, text = sleep[sleep.Days.isin([0, 9])], "post + treat + (post + treat | Subject)"
    local, there = fit(rows, text), fit(spark.createDataFrame(rows), text, plan=plan)
    assert notes(there) == notes(local) and notes(local).count("cannot all") == 2
    np.testing.assert_allclose(estimates(there), estimates(local), rtol=1e-5)
