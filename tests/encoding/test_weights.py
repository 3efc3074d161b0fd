"""Weights, rates, proportions and exposures given in the wrong place get advice that works."""

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh
from mlh_spark.cli.main import main
from tests.support import estimates

SLEEP = "Reaction ~ Days + (1 | Subject)"


@pytest.fixture(scope="module")
def sleep(data):
    return pd.read_csv(data / "faults" / "inverse_variances.csv")


@pytest.fixture(scope="module")
def rates(data):
    rows = pd.read_csv(data / "faults" / "rates.csv")
    return rows.assign(hits=(rows.p * rows.n).round(), percent=100 * rows.p)


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def opened(request):
    """Puts a pandas frame on each engine."""
    if request.param == "local":
        return lambda rows: rows
    return request.getfixturevalue("spark").createDataFrame


def test_inverse_variances_as_weights_get_a_warning_or_an_error(sleep, opened):
    warning = mlh.fit(opened(sleep), SLEEP, "gaussian", weights="w").summary()["warnings"][0]
    assert f"180 rows count as {sleep.w.sum():.6g}" in warning and 'precision="w"' in warning
    with pytest.raises(mlh.InputError, match=r'count as 1, which is too few.*precision="w"'):
        mlh.fit(opened(sleep.assign(w=sleep.w / sleep.w.sum())), SLEEP, "gaussian", weights="w")


def test_the_command_saves_nothing_then(sleep, tmp_path, capsys):
    sleep.assign(w=sleep.w / sleep.w.sum()).to_csv(tmp_path / "rows.csv")
    model = ["--formula", SLEEP, "--family", "gaussian", "--weights", "w"]
    assert main(["fit", str(tmp_path / "rows.csv"), *model, "--out", str(tmp_path / "m")]) == 2
    assert "--precision w" in capsys.readouterr().err and not (tmp_path / "m").exists()


def test_counts_of_rows_and_sampling_weights_get_no_warning(sleep, rates):
    assert not mlh.fit(sleep.assign(w=3.0), SLEEP, "gaussian", weights="w").fitted.warnings
    text = "hits ~ x + (1 | g)"
    assert not mlh.fit(rates.assign(w=1 / 0.3), text, trials="n", weights="w").fitted.warnings
    shares = mlh.fit(rates.assign(w=1 / 240), text, trials="n", weights="w")
    assert "scale them to average 1" in shares.fitted.warnings[0]


@pytest.mark.parametrize(
    ("response", "options", "advice"),
    [
        ("rate", {"family": "poisson", "weights": "expo"}, "with offset(log(expo)) in place of"),
        ("rate", {"family": "poisson"}, "offset(log("),
        ("p", {"trials": "n"}, 'use weights="n" in place of trials="n"'),
        ("p", {}, "proportions their trials as weights="),
        ("cbind(p, 1 - p)", {}, "name its trials with weights="),
        ("hits", {"weights": "n"}, 'use trials="n" in place of weights="n"'),
        ("percent", {"weights": "n"}, "divide a percentage by 100"),
    ],
)
def test_a_misread_response_is_not_told_to_drop_its_rows(rates, response, options, advice):
    with pytest.raises(mlh.InputError) as error:
        mlh.fit(rates, f"{response} ~ x + (1 | g)", **options)
    assert advice in str(error.value) and "bad_rows" not in str(error.value)


def test_the_advice_gives_the_fit_of_the_counts(rates, opened):
    with pytest.raises(mlh.InputError, match='weights="n" in place'):
        mlh.fit(opened(rates), "p ~ x + (1 | g)", trials="n")
    advised = mlh.fit(rates, "p ~ x + (1 | g)", weights="n")
    counted = mlh.fit(rates, "hits ~ x + (1 | g)", trials="n")
    np.testing.assert_allclose(estimates(advised), estimates(counted), rtol=1e-3)


def test_one_stray_fraction_can_still_be_dropped(rates):
    with pytest.raises(mlh.InputError, match='bad_rows="drop"'):
        mlh.fit(rates.assign(cnt=[2.5, *rates.cnt[1:]]), "cnt ~ x + (1 | g)", "poisson")


@pytest.mark.parametrize("scale", [100, 1])
def test_an_exposure_without_its_log_is_refused(rates, opened, scale):
    with pytest.raises(mlh.InputError, match=r"offset\(expo\) reaches.*offset\(log\(expo\)\)"):
        rows = opened(rates.assign(expo=scale * rates.expo))
        mlh.fit(rows, "cnt ~ x + offset(expo) + (1 | g)", "poisson")


def test_a_small_one_gets_a_warning_and_a_logarithm_none(rates):
    text = "cnt ~ x + offset(t) + (1 | g)"
    small = mlh.fit(rates.assign(t=rates.expo / 8), text, "poisson")
    assert "write offset(log(t))" in small.fitted.warnings[0]
    logged = mlh.fit(rates.assign(t=np.log(100 * rates.expo)), text, "poisson")
    assert not any("offset" in warning for warning in logged.fitted.warnings)
