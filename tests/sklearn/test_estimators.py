import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.impute import SimpleImputer
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from threadpoolctl import threadpool_limits

import mlh_spark as mlh
from mlh_spark.errors import InputError
from mlh_spark.sklearn import MultilevelClassifier, MultilevelEncoder, MultilevelRegressor
from tests.support import as_table, ragged

TERMS = "~ x + kind + (1 | a/b)"


@pytest.fixture(scope="module")
def rows():
    rows = ragged(1, "binomial", sd=(1.0, 0.7), top=25, trials=1)
    return rows.drop(columns="y").set_axis(rows.index[::-1] + 7), rows["y"].to_numpy()


class WithGroups:
    """scikit-learn's checks send arrays of measurements, so each row is given a group."""

    groups = 7

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = False  # or the checks round X to two or three distinct rows
        return tags

    def _frame(self, X, reset):
        frame = super()._frame(X, reset)
        frame = frame if isinstance(frame, pd.DataFrame) else frame.to_pandas()
        first = pd.to_numeric(frame.iloc[:, 0])
        second = pd.to_numeric(frame.iloc[:, min(1, frame.shape[1] - 1)])
        return pd.DataFrame(
            {
                "u": first.fillna(0),
                "v": second.fillna(0),
                "g": np.floor(1234.5 * first + 987.6 * second) % self.groups,
            }
        )


class Classifier(WithGroups, MultilevelClassifier): ...


class Regressor(WithGroups, MultilevelRegressor):
    groups = 2  # with more, the groups determine some checks' responses

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # this formula leaves out the informative column
        return tags


class Encoder(WithGroups, MultilevelEncoder): ...


CHECKED = [Classifier("~ u + v + (1 | g)"), Regressor("~ (1 | g)"), Encoder("~ (1 | g)", cv=3)]
CROSS_FITTED = dict.fromkeys(
    ["check_transformer_general", "check_transformer_data_not_an_array"],
    "fit_transform is cross-fitted, so it differs from fit and then transform",
)


@estimator_checks.parametrize_with_checks(CHECKED, legacy=False)
def test_scikit_learns_checks_of_the_interface(estimator, check):
    check(estimator)


@pytest.mark.slow
@estimator_checks.parametrize_with_checks(CHECKED, expected_failed_checks=lambda _: CROSS_FITTED)
def test_all_of_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", CHECKED, ids=lambda estimator: type(estimator).__name__)
def test_scikit_learns_checks_of_column_names(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_the_classifier_is_the_binomial_model(rows):
    X, y = rows
    labels, weights = np.array(["miss", "sale"])[y], 1 + np.arange(len(y)) % 3
    fitted = MultilevelClassifier(TERMS).fit(X, labels, sample_weight=weights)
    expected = mlh.fit(X.assign(y=y, w=weights), f"y {TERMS}", weights="w").predict(X)["prediction"]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fitted)).predict_proba(X)[:, 1], expected)
    assert (fitted.predict(X) == np.where(expected > 0.5, "sale", "miss")).all()


@pytest.mark.parametrize("family", ["gaussian", "negbinomial"])
def test_the_regressor_is_the_model_of_its_family(family):
    rows = ragged(2, "poisson")
    X = rows.drop(columns="y").rename(columns={"x": "y", "n": "prediction"})
    fitted = MultilevelRegressor("~ ns(y, 2) + log(prediction) + (1 | a/b)", family).fit(
        X, rows["y"]
    )
    expected = mlh.fit(rows, "y ~ ns(x, 2) + log(n) + (1 | a/b)", family).predict(rows)
    np.testing.assert_allclose(fitted.predict(X), expected["prediction"], 1e-6)


def test_arrays_and_other_frames_give_the_same_model(rows):
    import polars

    X, y = rows
    expected = MultilevelClassifier(TERMS).fit(X, y).decision_function(X)
    array = X[["x", "kind", "a", "b"]].to_numpy()
    cases = [
        (TERMS, as_table(X)),
        (TERMS, polars.from_pandas(X)),
        ("~ x0 + x1 + (1 | x2/x3)", array),
    ]
    for terms, other in cases:
        found = MultilevelClassifier(terms).fit(other, y).decision_function(other)
        np.testing.assert_allclose(found, expected, 1e-9)


def test_the_encoders_columns_are_the_models_effects():
    rows = ragged(3, sd=(0.7, 0.5), top=20, slope=0.6)
    X = rows.drop(columns="y")
    encoder = MultilevelEncoder("~ x + (x | a) + (1 | a:b)").set_output(transform="pandas")
    new = pd.concat([X, X[:1].assign(b="new"), X[:1].assign(a="new"), X[:1].assign(x=np.nan)])
    found = encoder.fit(X, rows["y"]).transform(new)
    assert list(found) == ["a_effect", "a_effect[x]", "b_effect", "linear_predictor"]
    assert found.index.equals(new.index)
    effects = encoder.model_.effects().fillna({"b": ""}).set_index(["a", "b", "term"])["mean"]
    wanted = [X.assign(b="", t="Intercept"), X.assign(b="", t="x"), X.assign(t="Intercept")]
    for name, keys in zip(found, wanted, strict=False):
        expected = effects[pd.MultiIndex.from_frame(keys[["a", "b", "t"]])]
        np.testing.assert_allclose(found[name][:-3], expected, atol=1e-12)
    np.testing.assert_allclose(found["linear_predictor"], encoder.model_.predict(new)["prediction"])
    assert found["b_effect"].iloc[-3] == pytest.approx(found["a_effect"].iloc[0])
    assert not found.iloc[-2, :3].any()


def test_the_encoders_trees_add_up_in_a_crossed_model(data):
    rows = pd.read_csv(data / "Penicillin.csv")
    X, y = rows[["plate", "sample"]], rows["diameter"]
    encoder = MultilevelEncoder("~ (1 | plate) + (1 | sample)", cv=3).set_output(transform="pandas")
    assert np.corrcoef(encoder.fit_transform(X, y)["linear_predictor"], y)[0, 1] > 0.9
    found, effects = encoder.transform(X), encoder.model_.effects()
    for name in X:
        expected = effects.dropna(subset=name).set_index(name)["mean"][X[name]]
        np.testing.assert_allclose(found[f"{name}_effect"], expected)
    total = encoder.model_.coef["Intercept"] + found["plate_effect"] + found["sample_effect"]
    np.testing.assert_allclose(found["linear_predictor"], total)


def test_folds_keep_the_trees_of_all_rows():
    """Without the first row, each b has one a, and would be taken as nested in it."""
    rng, b = np.random.default_rng(0), np.tile(np.arange(24), 6)
    X = pd.DataFrame({"a": np.where(np.arange(len(b)) == 0, 1, b // 4), "b": b})
    y = 5.0 * X["a"] + rng.normal(size=24)[b] + rng.normal(0, 0.3, len(b))
    encoder = MultilevelEncoder("~ (1 | a) + (1 | b)", cv=KFold(3))
    np.testing.assert_allclose(
        encoder.fit_transform(X, y)[:, 1], encoder.transform(X)[:, 1], atol=1
    )


def test_no_row_sees_its_own_response(rows):
    X, y = rows
    changed = np.where(np.arange(len(y)) == 5, 1 - y, y)
    before, after = (MultilevelEncoder(TERMS, cv=3).fit_transform(X, each) for each in (y, changed))
    np.testing.assert_array_equal(before[5], after[5])
    assert np.abs(before - after).max() > 0.01


def test_each_fold_is_encoded_by_the_other_folds(rows):
    X, y = rows
    encoder = MultilevelEncoder(TERMS, cv=GroupKFold(2))
    found = encoder.fit_transform(X, y, groups=X["b"])
    for training, held in GroupKFold(2).split(X, y, X["b"]):
        alone = MultilevelEncoder(TERMS).fit(X.iloc[training], y[training])
        np.testing.assert_allclose(found[held], alone.transform(X.iloc[held]))


def test_pipelines_and_grid_searches(rows):
    X, y = rows
    folds = KFold(3, shuffle=True, random_state=0)
    imputer = make_column_transformer(
        (SimpleImputer(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(imputer.set_output(transform="pandas"), MultilevelClassifier(TERMS))
    grid = {"multilevelclassifier__formula": ["~ (1 | kind)", TERMS]}
    search = GridSearchCV(pipeline, grid, scoring="neg_log_loss", cv=folds, error_score="raise")
    search.fit(X.assign(x=X["x"].mask(X.index % 9 == 0)), y)
    assert search.best_params_ == {"multilevelclassifier__formula": TERMS}

    more = ragged(1, "binomial", sd=(1.5, 0.7), top=150, trials=1)
    X, y = more.drop(columns="y"), more["y"]
    encoder, trees = MultilevelEncoder(TERMS, cv=2), HistGradientBoostingClassifier(max_iter=10)
    with threadpool_limits(1):
        boosted = make_pipeline(encoder, trees).fit(X[::2], y[::2])
        assert roc_auc_score(y[1::2], boosted.predict_proba(X[1::2])[:, 1]) > 0.65


def test_a_category_that_a_fit_did_not_see(rows):
    X, y = rows
    new = X.assign(kind=np.where(np.arange(len(y)) == 0, "rare", X["kind"]))
    assert np.isfinite(MultilevelEncoder(TERMS, cv=2).fit_transform(new, y)).all()
    fitted = MultilevelClassifier(TERMS).fit(X, y)
    with pytest.raises(InputError, match="has not seen"):
        fitted.predict(new)
    fitted.set_params(unseen="average")
    low, high = sorted(fitted.decision_function(X[:1].assign(kind=kind))[0] for kind in "uv")
    assert low < fitted.decision_function(new)[0] < high


def test_refusals(rows):
    X, y = rows
    fitted = MultilevelClassifier(TERMS).fit(X, y)
    attempts = {
        "1 of .* rows have no prediction": lambda: fitted.predict(X.assign(x=X["x"].shift())),
        "Only binary": lambda: MultilevelClassifier(TERMS).fit(X, np.arange(len(y)) % 3),
        "start the formula with ~": lambda: MultilevelRegressor(f"log(y) {TERMS}").fit(X, y),
        "no column 'z'": lambda: MultilevelRegressor("~ z + (1 | a)").fit(X, y),
        "no random term": lambda: MultilevelRegressor("~ x").fit(X, y),
        "y contains NaN": lambda: MultilevelEncoder(TERMS).fit(X, np.where(y, np.nan, 1)),
        "exactly once": lambda: MultilevelEncoder(TERMS, cv=ShuffleSplit(2)).fit_transform(X, y),
    }
    for message, attempt in attempts.items():
        with pytest.raises(InputError, match=message):
            attempt()


def test_without_scikit_learn_the_error_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import mlh_spark.sklearn"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "mlh-spark[sklearn]" in done.stderr
