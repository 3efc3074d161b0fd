import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import mlh_spark as mlh
from mlh_spark import InputError
from mlh_spark.cli.main import main
from mlh_spark.engines.node_store import NodeStore

FORMULAS = ["1 + (1 | Subject)", "Days + (1 | Subject)", "Days + (Days | Subject)"]


@pytest.fixture(scope="module")
def sleep(data):
    return pd.read_csv(data / "sleepstudy.csv")


def fit(rows, right, method="ml", left="Reaction", **options):
    return mlh.fit(rows, f"{left} ~ {right}", "gaussian", method=method, **options)


@pytest.fixture(scope="module")
def models(sleep):
    return [fit(sleep, formula) for formula in FORMULAS]


def changed(model, **changes):
    return mlh.Model(NodeStore(replace(model.fitted, **changes), model.nodes.frame(), None))


def test_the_table_is_lme4s(models):
    # anova(m0, m1, m2), each lmer(Reaction ~ ..., sleepstudy, REML = FALSE)
    table = mlh.compare(models[2], models[0], models[1])
    assert table.index.tolist() == [1, 2, 0] and table.parameters.tolist() == [3, 4, 6]
    assert table.log_likelihood.tolist() == approx([-955.27053, -897.03932, -875.96967])
    assert table.aic.tolist() == approx([1916.5411, 1802.0786, 1763.9393])
    assert table.bic.tolist() == approx([1926.1199, 1814.8505, 1783.0971])
    assert table.iloc[0][["chi_square", "df", "p_value"]].isna().all()
    assert table.chi_square.tolist()[1:] == approx([116.462415, 42.139299], rel=1e-5)
    assert table.df.tolist()[1:] == [1, 2]
    assert table.p_value.tolist()[1:] == approx([3.7644615e-27, 7.0724126e-10], rel=1e-3, abs=0)
    assert table.boundary.tolist() == [False, False, True]
    (note,) = table.attrs["warnings"]
    assert "model 0 against model 2 is on the boundary" in note


def test_the_command(models, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in "abc"]
    for model, path in zip(models, paths, strict=True):
        model.save(path)
    assert main(["compare", *paths, "--json"]) == 0
    out, err = capsys.readouterr()
    rows = json.loads(out)["models"]
    assert [row["model"] for row in rows] == paths and "boundary" in err
    assert rows[0]["p_value"] is None and rows[2]["chi_square"] == approx(42.1393, rel=1e-5)
    assert main(["compare", *paths]) == 0 and "7.1e-10" in capsys.readouterr().out
    assert main(["compare", paths[0]]) == 2 and "two models or more" in capsys.readouterr().err


def test_reml_fits_need_the_same_fixed_effects(sleep, models):
    small, middle, large = (fit(sleep, formula, "reml") for formula in FORMULAS)
    # anova(m1, m2, refit = FALSE)
    assert mlh.compare(middle, large).chi_square[1] == approx(42.837, abs=1e-3)
    with pytest.raises(InputError, match=r'different fixed effects.*method="ml"'):
        mlh.compare(small, middle)
    with pytest.raises(InputError, match="only one of them is a REML fit"):
        mlh.compare(middle, models[2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.assign(Days=rows.Days.mask(rows.index == 3)), r"rows \(180 and 179\)"),
        (lambda rows: rows.assign(Reaction=np.log(rows.Reaction)), "the means are"),
        (lambda rows: rows.assign(Reaction=2 * rows.Reaction - rows.Reaction.mean()), "spreads"),
        (lambda rows: rows.assign(Reaction=np.roll(rows.Reaction, 3)), "totals of level 'Subject'"),
    ],
)
def test_other_rows_or_responses_are_refused(sleep, models, change, message):
    with pytest.raises(InputError, match=message):
        mlh.compare(models[0], fit(change(sleep), FORMULAS[1]))


def test_the_same_rows_in_another_order_or_with_precisions_pass(sleep, models):
    shuffled = fit(sleep.sample(frac=1, random_state=0), FORMULAS[1])
    assert mlh.compare(models[0], shuffled).chi_square[1] == approx(116.462415)
    weighted = fit(sleep.assign(w=1 / (1 + sleep.Days)), FORMULAS[1], precision="w")
    assert mlh.compare(models[1], weighted).aic.tolist() == [models[1].aic, weighted.aic]


def test_models_that_may_not_be_nested(sleep, models):
    rows = sleep.assign(odd=sleep.Days % 2, third=sleep.Days % 3)
    worse = mlh.compare(models[1], fit(rows, "odd + third + (1 | Subject)"))
    assert worse.p_value.isna().all() and "does not contain" in worse.attrs["warnings"][0]
    renamed = mlh.compare(models[1], fit(rows, "C(Days) + (1 | Subject)"))
    assert renamed.df[1] == 8 and "which has no 'Days'" in renamed.attrs["warnings"][0]


def test_a_rough_likelihood_must_be_clear_of_its_error(models):
    def rough(error):
        diagnostics = models[2].fitted.diagnostics | {"log_likelihood_error": error}
        return changed(models[2], diagnostics=diagnostics)

    assert "± 1" in mlh.compare(models[1], rough(1.0)).attrs["warnings"][0]
    with pytest.raises(InputError, match=r"too rough.*give or take 7"):
        mlh.compare(models[1], rough(7.0))
    with pytest.raises(InputError, match="model 1 did not converge"):
        mlh.compare(models[1], changed(models[2], converged=False))


def test_families(data):
    path, formula = data / "grouseticks.csv", "TICKS ~ C(YEAR) + (1 | BROOD)"
    poisson, wider = (mlh.fit(path, formula, family) for family in ("poisson", "negbinomial"))
    row = mlh.compare(poisson, wider).iloc[1]
    assert (row.parameters, row.df, row.boundary) == (5, 1, True) and row.p_value < 1e-20
    with pytest.raises(InputError, match="a probability and the other a density"):
        mlh.compare(poisson, mlh.fit(path, formula, "gaussian", method="ml"))
