"""The analyst's tools on crossed trees."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import mlh_spark as mlh
from mlh_spark import InputError
from mlh_spark.report.tree_sections import tree_sections

PLATES = "diameter ~ (1 | plate) + (1 | sample)"


@pytest.fixture(scope="module")
def plates(data):
    return pd.read_csv(data / "Penicillin.csv")


@pytest.fixture(scope="module")
def crossed(plates):
    return mlh.fit(plates, PLATES, "gaussian")


def test_tests_and_residuals_are_lme4s(crossed, plates):
    # m <- lmerTest::lmer(diameter ~ (1 | plate) + (1 | sample), Penicillin); summary(m); AIC(m)
    assert crossed.summary()["fixed"][0]["df"] == approx(5.4865924, rel=1e-3)
    assert (crossed.aic, crossed.bic) == approx((338.86059, 350.73984), abs=1e-3)
    expected = [1.03617247, 0.23370722, 0.28533102]  # head(residuals(m), 3)
    assert crossed.residuals(plates)[:3].tolist() == approx(expected, abs=1e-4)
    # anova(lmer(diameter ~ (1 | plate), Penicillin), m, refit = FALSE)
    test = mlh.compare(mlh.fit(plates, "diameter ~ (1 | plate)", "gaussian"), crossed).iloc[1]
    assert test.chi_square == approx(282.39544, abs=1e-3) and test.boundary


@pytest.mark.parametrize("two_stages", [False, True])
def test_the_profile_is_lme4s(crossed, plates, two_stages, monkeypatch):
    if two_stages:
        monkeypatch.setattr("mlh_spark.methods.crossed.QUICK", 0)
    expected = {  # confint(m)
        "Intercept": (21.26663, 24.67782),
        "sd(plate: Intercept)": (0.63357, 1.18210),
        "sd(sample: Intercept)": (1.09579, 3.55629),
        "sd(Residual)": (0.48585, 0.62945),
    }
    found = crossed.confint(plates)
    assert list(found.index) == list(expected)
    assert found.to_numpy() == approx(np.array(list(expected.values())), abs=2e-3)


def test_the_iterative_solver_has_tests_but_no_profile(plates):
    model = mlh.fit(plates, PLATES, "gaussian", solver="iterative")
    assert model.summary()["fixed"][0]["df"] == approx(5.4865924, rel=0.02)
    single = mlh.fit(plates, "diameter ~ (1 | plate)", "gaussian")
    assert "are approximate" in mlh.compare(single, model).attrs["warnings"][0]
    with pytest.raises(InputError, match="too rough to profile"):
        model.confint(plates)
    assert model.confint().loc["Intercept"].tolist() == approx([21.387, 24.557], abs=0.05)


def test_a_tree_without_variance_leaves_a_profile_of_rare_clicks_as_it_is():
    rng, user = np.random.default_rng(1), np.repeat(np.arange(500), 8)
    rows = pd.DataFrame({"user": user, "noise": rng.integers(20, size=4000)})
    rows["y"] = rng.random(4000) < 1 / (1 + np.exp(3 - rng.normal(0, 0.7, 500)[user]))
    one, two = (mlh.fit(rows, f"y ~ (1 | user){more}") for more in ("", " + (1 | noise)"))
    assert two.confint(rows).to_numpy()[:2] == approx(one.confint(rows).to_numpy(), abs=3e-3)
    assert mlh.compare(one, two).p_value[1] > 0.8


def test_each_tree_gets_its_own_new_effects(crossed):
    place = np.arange(30_000)  # the two trees use the same labels
    rows = pd.DataFrame({"plate": place // 2, "sample": (place + 1) // 2})
    drawn = crossed.simulate(rows).to_numpy()
    plate, sample = (level["sd"][0] ** 2 for level in crossed.summary()["levels"])
    assert np.cov(drawn[::2], drawn[1::2])[0, 1] == approx(plate, abs=0.15)
    assert np.cov(drawn[1:-1:2], drawn[2::2])[0, 1] == approx(sample, abs=0.2)
    assert drawn.var() == approx(plate + sample + crossed.fitted.residual_variance, rel=0.04)


def test_the_report_has_a_section_for_each_tree(crossed, plates, tmp_path, in_small_tables):
    crossed.report(tmp_path / "page.html", plates)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "Tree <code>plate</code>" in page and "Tree <code>sample</code>" in page
    assert all(f"<td>{share}%</td>" in page for share in ("15.1", "78.5", "6.4"))
    in_small_tables()
    for section in tree_sections(crossed.fitted, crossed.nodes.frame()):
        means = plates.groupby(section.names[0]).diameter.mean()
        paths, _, raw, smoothed, *_ = zip(*section.extremes[0]["rows"], strict=True)
        assert raw == approx(means[[label for (label,) in paths]].tolist())
        assert raw[0] == approx(means.max()) and smoothed == approx(raw, abs=0.15)


@pytest.mark.slow
def test_spark_gives_the_local_profile_and_report(crossed, plates, spark, tmp_path):
    frame = spark.createDataFrame(plates)
    assert crossed.confint(frame).to_numpy() == approx(crossed.confint(plates).to_numpy(), rel=1e-4)
    crossed.save(tmp_path / "model")
    mlh.load(tmp_path / "model", spark=spark).report(tmp_path / "there.html", frame)
    crossed.report(tmp_path / "here.html", plates)
    here, there = (
        re.sub('src="[^"]*"', "", (tmp_path / name).read_text(encoding="utf-8"))
        for name in ("here.html", "there.html")
    )
    assert here == there
