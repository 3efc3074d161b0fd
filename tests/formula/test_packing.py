"""A factor that is kept as codes gives what its indicator columns give."""

from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logit

import mlh_spark as mlh
from mlh_spark.core import sensitivities
from mlh_spark.core.coded_matrix import CodedMatrix
from mlh_spark.formula import packing
from mlh_spark.synthetic.content_match import ImpressionLog
from tests.support import estimates


def rows_with_factors(seed, family="binomial", count=2_000):
    rng = np.random.default_rng(seed)
    leaf, region, hour = (rng.integers(n, size=count) for n in (150, 20, 18))
    x = rng.normal(size=count).round(2)
    effects = rng.normal(0, 0.6, 150)[leaf] + rng.normal(0, 0.5, 15)[leaf // 10]
    eta = 0.4 * x + rng.normal(0, 0.3, 20)[region] + effects
    y = {
        "binomial": rng.random(count) < 1 / (1 + np.exp(-eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "gaussian": eta + rng.normal(size=count),
    }[family]
    keys = {"a": leaf // 10, "b": np.where(rng.random(count) < 0.05, np.nan, leaf)}
    return pd.DataFrame({"y": y * 1, "x": x, "region": region, "hour": hour, **keys})


def with_indicators(*arguments, **keywords):
    with mock.patch.object(packing, "FEWEST_COLUMNS", 10**6):
        model = mlh.fit(*arguments, **keywords)
        assert not model.fitted.encoding.packing.terms
    return model


@pytest.mark.parametrize(
    ("family", "terms", "keywords"),
    [
        ("binomial", "C(region) + x + C(hour) + (1 | a/b)", {}),
        ("binomial", "0 + C(region) + (1 | a/b)", {"method": "kf"}),
        ("binomial", "x + C(region) + (1 | a/b)", {"method": "ml"}),
        ("poisson", "x * C(region) + (x | a)", {}),
        ("gaussian", "x + C(kind):C(region) + (1 | a/b)", {}),
        ("gaussian", "C(zone) + C(region) + C(twin) + time + x + (1 | a/b)", {}),
        ("gaussian", "nearly + C(region) + (1 | a/b)", {}),
    ],
)
def test_a_fit_is_that_of_the_indicator_columns(family, terms, keywords):
    rows = rows_with_factors(1, family)
    rows = rows.assign(kind=rows.hour % 2, zone=rows.region // 5, twin=19 - rows.region)
    rows = rows.assign(time=1.7e9 + 1e3 * rows.region**2, nearly=rows.region + 1e-5 * rows.x)
    coded = mlh.fit(rows, f"y ~ {terms}", family, **keywords)
    dense = with_indicators(rows, f"y ~ {terms}", family, **keywords)
    assert coded.fitted.encoding.packing.terms
    assert coded.fitted.encoding.fixed_names == dense.fitted.encoding.fixed_names
    assert coded.fitted.warnings == dense.fitted.warnings
    np.testing.assert_allclose(estimates(coded), estimates(dense), rtol=2e-4, atol=1e-4)
    found, expected = coded.predict(rows), dense.predict(rows)
    np.testing.assert_allclose(found.prediction, expected.prediction, rtol=2e-4, atol=1e-4)
    np.testing.assert_allclose(found.upper - found.lower, expected.upper - expected.lower, 6e-3)


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 3), st.integers(1, 3), st.integers(0, 10**6))
def test_a_coded_matrix_is_its_dense_product(dense, factors, seed):
    rng, rows = np.random.default_rng(seed), 30
    places = rng.integers(-1, 4, (factors, rows))
    codes = np.where(places < 0, -1, dense + 4 * np.arange(factors)[:, None] + places)
    values, basis = rng.normal(size=(rows, dense)), rng.normal(size=(dense + 4 * factors,) * 2)
    expected = np.hstack([values, *(row[:, None] == np.arange(4) for row in places)]) @ basis
    coded, weight = CodedMatrix(values, codes.astype(np.int32), basis), rng.random(rows)
    group, chosen = rng.integers(5, size=rows), rng.integers(rows, size=rows)
    by_group = (group == np.arange(5)[:, None]) * weight
    for found, wanted in [
        (coded[chosen], expected[chosen]),
        (coded @ basis[0], expected @ basis[0]),
        (weight @ coded, weight @ expected),
        (coded.gram(weight), expected.T * weight @ expected),
        (coded.group_sums(group, 5, chosen, weight), (by_group @ expected[chosen]).T),
    ]:
        np.testing.assert_allclose(found, wanted, atol=1e-10)
    assert (coded.reach() >= np.abs(expected).max(axis=0) - 1e-12).all()


def test_rows_that_never_repeat_are_fitted_as_counted_ones_are():
    rows = rows_with_factors(2, count=5_000)
    rows["x"] += np.random.default_rng(0).normal(0, 1e-3, len(rows))
    twice = pa.Table.from_pandas(pd.concat([rows, rows[:9]]), preserve_index=False)
    weighted = rows.assign(w=1 + (rows.index < 9), x=rows.x.map(repr))  # text is always counted
    text = "y ~ x + C(region) + (1 | a/b)"
    found, expected = mlh.fit(twice, text), mlh.fit(weighted, text, weights="w")
    np.testing.assert_allclose(estimates(found), estimates(expected), rtol=1e-8)


def test_a_level_that_a_coded_factor_absorbs_is_named():
    rows = rows_with_factors(3, "gaussian")
    model = mlh.fit(rows.assign(zone=rows.region // 2), "y ~ C(region) + (1 | zone/a)", "gaussian")
    absorbed = [note for note in model.fitted.warnings if "fixed effects already give" in note]
    assert len(absorbed) == 1 and "'zone'" in absorbed[0]


@pytest.mark.parametrize("confounded", [False, True])
def test_only_the_nodes_that_need_them_keep_a_factors_sensitivities(confounded, tmp_path):
    log = ImpressionLog(0.005, 0, covariates=True)
    rows = pa.concat_tables(table for *_, table in log.days()).to_pandas()
    rows["region"] %= 21
    if confounded:  # then region 20 is known through a few nodes only
        rows["region"] = np.where(rows.page2 == rows.page2.mode()[0], 20, rows.region % 20)
    model = mlh.fit(rows, log.truth()["formula"])
    with mock.patch.object(sensitivities, "TOLERANCE", -1):
        whole = mlh.fit(rows, log.truth()["formula"])
    model.save(tmp_path / "model")
    (saved,) = (tmp_path / "model").glob("nodes-*")
    lengths = pd.read_parquet(saved).sensitivity.map(len)
    assert set(lengths) == {6, 26} and ((lengths == 6).mean() > 0.6) != confounded
    rows = rows[:5_000].assign(region=np.arange(5_000) % 21)
    found, expected = mlh.load(tmp_path / "model").predict(rows), whole.predict(rows)
    np.testing.assert_allclose(found.prediction, expected.prediction, rtol=1e-12)
    found, expected = (logit(scores.upper) - logit(scores.lower) for scores in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=0.005)
