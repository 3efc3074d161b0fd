"""A run reads only the days that are new or changed, and its result is a cold run's."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlh_spark as mlh


def day_numbers(result, which="read"):
    return [int(day[-2:]) for day in result["daily_counts"][which]]


def stored(shop):
    return sorted((shop.registry / "daily-counts").glob("2026*"))


def stored_days(shop):
    return [int(path.name[8:10]) for path in stored(shop)]


def scramble(path):
    """A run that opens the file fails, and one that lists it sees no change."""
    before = path.stat()
    path.write_bytes(b"\0" * before.st_size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def cold_run(shop, day, *flags):
    """The same run on a copy of the registry, without counts: its record and predictions."""
    copy = shop.registry.with_name("cold")
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(shop.registry, copy)
    result = shop.retrain(day, *flags, "--registry", copy, "--daily-counts", "never")
    assert not day_numbers(result, "reused")
    return result, predictions(shop, copy)


def predictions(shop, registry):
    rows = shop.rows(9, 50).assign(slot=1, x=0.5)
    return mlh.load(registry).predict(rows)["prediction"].tolist()


def assert_same(shop, result, cold):
    record, expected = cold
    for key in ("fingerprint", "decision", "warnings"):
        assert result[key] == record[key]
    assert result["metrics"].keys() == record["metrics"].keys()
    for rival, figures in record["metrics"].items():
        assert result["metrics"][rival] == pytest.approx(figures, rel=1e-7)
    assert predictions(shop, shop.registry) == pytest.approx(expected, rel=1e-7)


def as_cold_run(shop, day, *flags):
    cold, result = cold_run(shop, day, *flags), shop.retrain(day, *flags)
    assert_same(shop, result, cold)
    return result


def as_csv(shop, days, change=lambda rows: rows, **options):
    for day in days:
        shop.file(day).unlink(missing_ok=True)
        change(shop.rows(day)).to_csv(shop.file(day).with_suffix(".csv"), index=False, **options)


@pytest.mark.parametrize("flags", [[], ["--half-life-days", "2"]])
def test_the_next_run_opens_only_the_new_day(flags, shop):
    assert day_numbers(shop.retrain(4, *flags)) == [1, 2, 3, 4]
    cold = cold_run(shop, 5, *flags)
    for day in (1, 2, 3, 4, 6):
        scramble(shop.file(day))
    result = shop.retrain(5, *flags)
    assert (day_numbers(result), day_numbers(result, "reused")) == ([5], [2, 3, 4])
    assert_same(shop, result, cold)
    assert stored_days(shop) == [2, 3, 4, 5]


def test_late_corrected_and_removed_files_are_noticed(shop):
    late = shop.file(2).with_name("late.parquet")
    shop.rows(20, 300).to_parquet(shop.file(4).with_name("late.parquet"))
    shop.retrain(4)
    shop.rows(21, 200).to_parquet(late)
    shop.file(4).with_name("late.parquet").unlink()
    assert day_numbers(as_cold_run(shop, 5)) == [2, 4, 5]
    assert stored_days(shop) == [2, 3, 4, 5]


def test_a_correction_of_the_same_size_is_noticed(shop):
    as_csv(shop, range(1, 10))
    shop.retrain(4)
    as_csv(shop, [3], lambda rows: rows.assign(click=np.roll(rows.click, 1)))
    assert day_numbers(as_cold_run(shop, 5)) == [3, 5]


def test_a_formula_costs_a_new_read_only_if_it_has_a_new_column(shop):
    for day in range(1, 10):
        shop.write(day, shop.rows(day).assign(slot=np.arange(1500) % 2))
    shop.retrain(4)
    wider = "--formula", "click ~ C(position) + slot + (1 | site/page)"
    assert day_numbers(as_cold_run(shop, 5, *wider)) == [2, 3, 4, 5]
    assert day_numbers(as_cold_run(shop, 6)) == [6]
    assert day_numbers(as_cold_run(shop, 7)) == [7]
    assert stored_days(shop) == [4, 5, 6, 7]


def test_changed_reading_options_are_noticed(shop):
    as_csv(shop, range(1, 10))
    shop.retrain(4)
    assert day_numbers(as_cold_run(shop, 5, "--na", "4")) == [2, 3, 4, 5]


def test_a_day_of_other_types_is_read_with_the_others(shop):
    shop.retrain(4)
    for day in (5, 6):
        shop.write(day, shop.rows(day).astype({"site": str}))
    assert day_numbers(as_cold_run(shop, 5)) == [2, 3, 4, 5]
    assert day_numbers(as_cold_run(shop, 6)) == [6]


def test_a_new_day_that_lacks_a_column_is_read_as_a_cold_run_reads_it(shop):
    shop.retrain(4)
    shop.write(5, shop.rows(5).drop(columns="page"))
    assert "2026-03-05 has missing keys" in shop.retrain(5, expect=3)["reasons"][0]


def test_a_decimal_mark_that_only_the_stored_days_show(shop):
    flags = "--formula", "click ~ x + (1 | site/page)"
    as_csv(shop, range(1, 10), lambda rows: rows.assign(x=rows.position / 4), sep="\t", decimal=",")
    shop.retrain(4, *flags)
    as_csv(shop, [5], lambda rows: rows.assign(x=rows.position // 2), sep="\t")
    assert day_numbers(as_cold_run(shop, 5, *flags)) == [2, 3, 4, 5]


DAMAGE = {
    "cut short": lambda path, other: path.write_bytes(path.read_bytes()[:-20]),
    "one bit": lambda path, other: path.write_bytes(path.read_bytes().replace(b"\x01", b"\x03", 1)),
    "another day's": lambda path, other: shutil.copy(other, path),
    "removed": lambda path, other: path.unlink(),
    "a folder": lambda path, other: (path.unlink(), path.mkdir()),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damaged_counts_cost_one_read(kind, shop):
    shop.retrain(4)
    DAMAGE[kind](stored(shop)[2], stored(shop)[1])
    assert day_numbers(as_cold_run(shop, 5)) == [3, 5]
    assert day_numbers(shop.retrain(6)) == [6]


def test_rows_that_do_not_collapse_are_kept_only_on_request(shop):
    for day in range(1, 10):
        shop.write(day, shop.rows(day, 400).assign(x=np.random.default_rng(day).normal(size=400)))
    flags = "--formula", "click ~ x + (1 | site/page)"
    shop.retrain(4, *flags)
    assert not stored(shop)
    shop.retrain(5, *flags, "--daily-counts", "always")
    assert day_numbers(as_cold_run(shop, 6, *flags, "--daily-counts", "always")) == [6]
    shop.retrain(7, *flags, "--daily-counts", "never")
    assert not stored(shop)


def test_a_run_for_an_earlier_day_leaves_the_newer_counts(shop):
    shop.retrain(8)
    shop.retrain(4, expect=3)
    assert day_numbers(shop.retrain(9)) == [9]
    assert stored_days(shop) == [6, 7, 8, 9]


def test_hourly_folders_make_one_file_a_day(shop, tmp_path):
    for day in range(1, 6):
        for hour in range(10):
            folder = tmp_path / "hours" / f"date=202603{day:02}{hour:02}"
            folder.mkdir(parents=True)
            shop.rows(day)[hour::10].to_parquet(folder / "part.parquet", index=False)
    shop.retrain(4, "--data", tmp_path / "hours")
    assert day_numbers(as_cold_run(shop, 5, "--data", tmp_path / "hours")) == [5]


def test_files_without_date_folders_are_opened_once(shop, tmp_path):
    flat = tmp_path / "flat"
    flat.mkdir()

    def write(name, *days):
        rows = shop.table(*days)
        rows["date"] = pd.to_datetime(rows["date"]) + pd.to_timedelta(rows.index, "s")
        rows.loc[7, "date"] = None
        rows.to_parquet(flat / f"{name}.parquet", index=False)

    for name, days in {"a": (1, 2), "b": (3,), "c": (4,)}.items():
        write(name, *days)
    shop.retrain(4, "--data", flat)
    write("d", 5, 3)  # with late rows
    cold = cold_run(shop, 5, "--data", flat)
    scramble(flat / "a.parquet")
    scramble(flat / "c.parquet")
    result = shop.retrain(5, "--data", flat)
    assert day_numbers(result) == [3, 5]
    assert "a missing value in 6 rows" in result["warnings"][0]
    assert_same(shop, result, cold)
    assert len(list((shop.registry / "daily-counts").glob("dates-*"))) == 1


def test_a_registry_of_the_first_release_carries_on(shop):
    shutil.copytree(Path(__file__).parent / "registry-1", shop.registry)
    assert "current" in shop.retrain(7)["metrics"]
    assert day_numbers(as_cold_run(shop, 8)) == [8]


def test_a_delta_table_is_read_again_only_where_a_commit_touched_it(shop, tmp_path):
    deltalake, path = pytest.importorskip("deltalake"), tmp_path / "delta"

    def append(*days):
        rows = shop.table(*days).reset_index(drop=True)
        deltalake.write_deltalake(path, rows, partition_by=["date"], mode="append")

    append(1, 2, 3, 4)
    shop.retrain(4, "--data", path)
    append(5)
    deltalake.DeltaTable(path).delete("date = '2026-03-03' AND site = 0")
    result = as_cold_run(shop, 5, "--data", path)
    assert day_numbers(result) == [3, 5]
    assert result["window"]["days"][1]["rows"] == (shop.rows(3).site != 0).sum()
    assert [(each["format"].lower(), each["snapshot"]) for each in result["snapshots"]] == [
        ("delta", "2")
    ]
