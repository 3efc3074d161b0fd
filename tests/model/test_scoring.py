import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import mlh_spark as mlh
from mlh_spark.synthetic.content_match import FORMULA, ImpressionLog
from tests.support import as_table, formula, paths, ragged, shared_covariance

SCORES = ["prediction", "lower", "upper", "depth"]


def kriging(rows, model, targets, directions, design):
    """The best linear predictor of x'β + z'φ, its variance given β, and its whole variance."""
    gammas, terms = model.fitted.level_covariances, len(directions.T)
    own, z = paths(rows, "abc"), np.column_stack([np.ones(len(rows)), rows.x])[:, :terms]
    x = np.column_stack([np.ones(len(rows)), rows.x, rows.kind == "v"])

    def covariance(left, left_z, right, right_z):
        return np.einsum("ia,iakb,kb->ik", left_z, shared_covariance(left, right, gammas), right_z)

    noise = model.fitted.residual_variance * np.eye(len(rows))
    precision = np.linalg.inv(covariance(own, z, own, z) + noise)
    beta_covariance = np.linalg.inv(x.T @ precision @ x)
    beta = beta_covariance @ x.T @ precision @ rows.y
    cross = covariance(targets, directions, own, z)
    gradient = design - cross @ precision @ x
    prior = covariance(targets, directions, targets, directions)
    given_beta = np.diag(prior - cross @ precision @ cross.T)
    mean = design @ beta + cross @ precision @ (rows.y - x @ beta)
    return mean, given_beta, given_beta + np.diag(gradient @ beta_covariance @ gradient.T)


@pytest.mark.parametrize("random", ["(1 | a/b/c)", "(x | a) + (1 | a:b) + (x || a:b:c)"])
def test_gaussian_predictions_and_effects_equal_the_dense_posterior(random):
    rows = ragged(1, coarse=0.15, slope=0.6)
    model = mlh.fit(rows, formula("gaussian", random), "gaussian")
    terms = len(model.fitted.encoding.random_names)
    whole = rows.dropna()[:12]
    new = pd.concat([rows[:40], *(whole.assign(**{key: "new"}) for key in "abc")])
    design = np.column_stack([np.ones(len(new)), new.x, new.kind == "v"])
    mean, _, variance = kriging(rows, model, paths(new, "abc"), design[:, :terms], design)
    scored = model.predict(new)
    np.testing.assert_allclose(scored.prediction, mean, atol=1e-8)
    np.testing.assert_allclose(scored.upper - scored.lower, 2 * 1.959964 * variance**0.5, rtol=1e-6)
    assert scored.depth.tolist()[40:] == [0] * 12 + [1] * 12 + [2] * 12

    effects = model.effects()
    directions = np.eye(terms)[(effects.term == "x").astype(int)]
    nodes = paths(effects, "abc")
    mean, variance, _ = kriging(rows, model, nodes, directions, np.zeros((len(nodes), 3)))
    np.testing.assert_allclose(effects["mean"], mean, atol=1e-8)
    np.testing.assert_allclose(effects.sd, variance**0.5, atol=1e-7)
    parents = [node[:-1] for node in nodes]
    above = kriging(rows, model, parents, directions, np.zeros((len(nodes), 3)))[0]
    np.testing.assert_allclose(effects.effect, mean - above, atol=1e-8)
    top = effects[(effects.depth == 1) & (effects.term == "Intercept")].set_index("a")
    assert top.rows.to_dict() == rows.groupby("a").size().to_dict()
    np.testing.assert_allclose(top.effect_sd, top.sd)


def test_sparse_leaves_are_calibrated_and_their_intervals_cover():
    rows = pa.concat_tables(table for _, _, table in ImpressionLog(0.05, seed=1).days())
    leaves = rows.group_by([*rows.column_names[:6], "position", "true_rate"])
    cells = leaves.aggregate([([], "count_all")]).to_pandas()
    sparse = cells[cells.groupby(["page3", "ad3"]).count_all.transform("sum") < 20]
    scored = mlh.fit(rows, FORMULA).predict(sparse)
    assert len(sparse) > 10_000
    assert scored.prediction.sum() / scored.true_rate.sum() == pytest.approx(1, abs=0.04)
    assert 0.93 < scored.true_rate.between(scored.lower, scored.upper).mean() < 0.97


@pytest.fixture(scope="module")
def counts():
    rows = ragged(2, "poisson")
    return rows, mlh.fit(rows, formula("poisson"), "poisson")


def test_a_rows_result_does_not_depend_on_the_others(counts):
    rows, model = counts
    whole = model.predict(rows)
    for part in (rows[7:8], rows[rows.kind == "v"], rows[::-1]):
        pd.testing.assert_frame_equal(model.predict(part), whole.loc[part.index], rtol=1e-13)
    assert list(model.predict(rows[:0]).columns) == [*rows.columns, *SCORES]


def test_the_offset_is_applied_or_its_absence_is_an_error(counts):
    rows, model = counts
    once, twice = model.predict(rows), model.predict(rows.assign(n=2 * rows.n))
    np.testing.assert_allclose(twice[SCORES[:3]], 2 * once[SCORES[:3]])
    assert (model.predict(rows.assign(n=0)).upper == 0).all()
    with pytest.raises(mlh.InputError, match="'n'"):
        model.predict(rows.drop(columns="n"))


def test_missing_and_impossible_rows(counts, caplog):
    rows, model = counts
    odd = rows[:4].assign(x=[1, None, 1, 1], kind=["u", "u", "w", "v"])
    with pytest.raises(mlh.InputError, match=r"'kind'.*'w'"):
        model.predict(odd)
    scored = model.predict(as_table(odd), bad_rows="drop")
    assert scored["kind"].to_pylist() == ["u", "u", "v"]
    assert scored["prediction"].is_null().to_pylist() == [False, True, False]
    assert "in 1 row" in caplog.text
    kept = model.predict(odd, bad_rows="drop")
    assert kept.index.tolist() == [0, 1, 3]


def test_an_input_column_is_never_replaced(counts):
    rows, model = counts
    with pytest.raises(mlh.InputError, match="already has a column 'depth'"):
        model.predict(rows.assign(depth=1))
    assert model.predict(rows.assign(depth=9), prefix="p_").p_depth.max() == 3


def test_integer_keys_match_text_and_floats_and_large_ids_stay_apart():
    rows = ragged(3, sd=(1.0,))
    number = rows.a.str[1:].astype(int)
    model = mlh.fit(rows.assign(a=number), "y ~ x + (1 | a)", "gaussian")
    expected = model.predict(rows.assign(a=number)).prediction
    for keys in (number.astype(str), number.astype(float)):
        np.testing.assert_array_equal(model.predict(rows.assign(a=keys)).prediction, expected)
    assert (model.predict(rows.assign(a="00" + number.astype(str))).depth == 0).all()
    large = (number + 2**60).astype("Int64").mask(rows.index == 0)
    assert mlh.fit(rows.assign(a=large), "y ~ x + (1 | a)", "gaussian").fitted.nodes == [8]
