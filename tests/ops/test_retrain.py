"""What a run fits and publishes, and what a second run does."""

from datetime import date, timedelta

import numpy as np
import pytest

import mlh_spark as mlh
from mlh_spark.ops import recipe

FORMULA = "click ~ C(position) + (1 | site/page)"


def estimates(model):
    summary = model.summary()
    fixed = [row["estimate"] for row in summary["fixed"]]
    return fixed + [level["sd"][0] for level in summary["levels"]]


def test_the_served_model_is_the_fit_of_the_window_and_no_other_file_is_opened(shop):
    for day in (1, 6):
        shop.file(day).write_bytes(b"not Parquet")
    result = shop.retrain(5)
    served = mlh.load(shop.registry)
    direct = mlh.fit(shop.table(2, 3, 4, 5), FORMULA)
    assert estimates(served) == pytest.approx(estimates(direct), abs=2e-3)
    assert served.summary()["rows"] == 6000

    held_out = mlh.fit(shop.table(2, 3, 4), FORMULA).evaluate(shop.rows(5))
    metrics = result["metrics"]["constant"]
    assert metrics["loss"] == pytest.approx(held_out["log_loss"], rel=1e-6)
    assert metrics["rival_loss"] == pytest.approx(held_out["baseline_log_loss"], rel=1e-9)


def test_each_fit_starts_from_the_one_before(shop, monkeypatch):
    shop.retrain(4)
    served, starts, fit_frame = mlh.load(shop.registry).fitted, [], recipe.fit_frame

    def recording(*arguments, **keywords):
        starts.append(keywords["start"])
        return fit_frame(*arguments, **keywords)

    monkeypatch.setattr(recipe, "fit_frame", recording)
    shop.retrain(5)
    assert starts[0].beta.tolist() == served.beta.tolist()
    assert starts[1].rows == 4500


def test_a_half_life_is_a_weight_that_the_model_does_not_ask_for(shop):
    result = shop.retrain(4, "--half-life-days", "2")
    rows = shop.table(1, 2, 3, 4).assign(w=np.repeat(0.5 ** (np.array([3, 2, 1, 0]) / 2), 1500))
    served = mlh.load(shop.registry)
    direct = mlh.fit(rows, FORMULA, weights="w")
    assert estimates(served) == pytest.approx(estimates(direct), abs=2e-3)
    assert result["warnings"] == []
    assert served.evaluate(shop.rows(5))["rows"] == 1500


def test_a_half_life_on_proportions_equals_one_on_rows_and_does_not_warn(shop, tmp_path):
    cells = shop.table(1, 2, 3, 4).groupby(["date", "site", "page", "position"])["click"]
    cells.agg(click="mean", shown="size").reset_index().to_csv(tmp_path / "shares.csv")
    flags = ["--data", tmp_path / "shares.csv", "--weights", "shown", "--registry", tmp_path / "r"]
    assert shop.retrain(4, "--half-life-days", "2", *flags)["warnings"] == []
    shop.retrain(4, "--half-life-days", "2")
    expected = estimates(mlh.load(shop.registry))
    assert estimates(mlh.load(tmp_path / "r")) == pytest.approx(expected, abs=2e-3)


def test_a_rerun_changes_nothing_however_the_same_rows_are_stored(shop, tmp_path):
    first, before = shop.retrain(4), shop.files()
    shop.write(3, shop.rows(3)[::-1].astype("int16"))
    shop.write(5, shop.rows(6))
    shop.table(4, 1, 2, 3, 7).to_csv(tmp_path / "log.csv", sep=";")
    for flags in ([], ["--force"], ["--loss-z", "2"], ["--data", tmp_path / "log.csv"]):
        assert shop.retrain(4, *flags) == first | {"changed": False}
    assert shop.files() == before


def test_late_or_corrected_rows_make_a_new_version(shop):
    shop.retrain(4)
    rows = shop.rows(2)
    rows.loc[0, "click"] ^= 1
    shop.write(2, rows)
    assert "current" in shop.retrain(4)["metrics"]
    shop.write(2, shop.rows(2))
    assert shop.retrain(4)["changed"]
    assert shop.statuses() == ["superseded", "previous", "current"]


def test_a_refusal_stands_until_the_data_or_the_thresholds_change(shop):
    shop.write(4, shop.rows(4, 200))
    shop.retrain(4, expect=3)
    before = shop.files()
    assert not shop.retrain(4, expect=3)["changed"]
    assert shop.files() == before
    with pytest.raises(mlh.InputError, match="no promoted model"):
        mlh.load(shop.registry)
    shop.retrain(4, "--max-volume-ratio", "10")
    assert shop.statuses() == ["refused", "current"]


def test_a_rerun_does_not_undo_a_rollback(shop):
    first, _ = shop.retrain(4), shop.retrain(5)
    shop.mlh("rollback", shop.registry)
    assert shop.retrain(5)["current"] == first["version"]
    assert shop.retrain(5, "--force")["changed"]
    assert shop.statuses() == ["previous", "rolled back", "current"]


def test_an_earlier_day_does_not_displace_a_newer_model(shop):
    shop.retrain(4)
    newest = shop.retrain(6)["version"]
    assert shop.retrain(4)["current"] == newest
    result = shop.retrain(5, expect=3)
    assert result["reasons"] == ["the current model is newer: it is as of 2026-03-06"]
    assert result["current"] == newest


def test_the_default_day_is_yesterday(shop):
    status, result = shop.mlh("retrain", "--config", shop.config, "--window-days", "2")
    assert (status, result["window"]["as_of"]) == (3, str(date.today() - timedelta(1)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_saved_on_windows(encoding, shop):
    text = "# réglages\n" + shop.config.read_text() + "skip_days = [2026-03-02]\n"
    shop.config.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert [day["date"][-1] for day in shop.retrain(4)["window"]["days"]] == ["1", "3", "4"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("window_days", "windows_days", "did you mean 'window_days'?"),
        ("date_column", "date_col", "did you mean 'date_column'?"),
        ("[retrain]", "[retrian]", "did you mean 'retrain'?"),
        ("holdout_days = 1", "holdout_days = 4", "leaves none"),
        ("holdout_days = 1", "half_life_days = 0", "half-life-days"),
        ("holdout_days = 1", "loss_z = nan", "not a finite number"),
        ('"date"', '"day"', "there is no column 'day'"),
        ("registry = ", 'registry = "models\\new" # ', "single quotes"),
        ("registry'", "logs'", "is not a registry"),
    ],
)
def test_bad_configurations(old, new, cause, shop):
    shop.config.write_text(shop.config.read_text().replace(old, new))
    assert cause in shop.retrain(4, expect=2)
    assert not shop.registry.exists()


def test_folders_in_another_letter_case_are_passed_over_too(shop):
    shop.file(9).write_text("damaged")
    assert shop.retrain(4, "--date-column", "Date")["reasons"] == []


def test_a_half_life_with_a_method_that_needs_whole_rows(shop):
    error = shop.retrain(4, "--half-life-days", "2", "--method", "kf-b", expect=2)
    assert "half_life_days" in error and "kf-b" in error
