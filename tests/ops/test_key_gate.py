"""Days whose keys are suddenly missing or new are refused, and ordinary turnover passes."""

from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlh_spark.core.hashing import mix
from mlh_spark.ops.key_gate import key_faults
from mlh_spark.ops.key_samples import SAMPLE_KEYS, KeySample
from mlh_spark.ops.settings import Gate

BREAKS = {
    "null sites": (lambda rows: rows.assign(site=np.nan), "level 'site' is null in 100.0%"),
    "null pages": (lambda rows: rows.assign(page=np.nan), "level 'site:page' is null in 100.0%"),
    "new sites": (lambda rows: rows.assign(site=rows.site + 100), "level 'site' is new in 100.0%"),
    "new pages": (lambda rows: rows.assign(page=rows.page + 100), "level 'site:page' is new"),
}


@pytest.mark.parametrize("day", [2, 4, 5])
@pytest.mark.parametrize("kind", BREAKS)
def test_a_day_with_broken_keys_is_refused_and_named(kind, day, shop):
    damage, cause = BREAKS[kind]
    shop.write(day, damage(shop.rows(day)))
    [reason] = shop.retrain(5, expect=3)["reasons"]
    assert cause in reason and reason.startswith(f"2026-03-0{day} has")


def test_keys_that_were_renamed_for_good_take_one_forced_run(shop):
    shop.retrain(4)
    for day in (5, 6, 7):
        shop.write(day, shop.rows(day).assign(site=lambda rows: rows.site + 100))
    assert "2026-03-05 has new keys" in shop.retrain(6, expect=3)["reasons"][0]
    shop.retrain(6, "--force")
    assert shop.retrain(7, "--window-days", "6")["reasons"] == []
    shop.write(4, shop.rows(4).assign(site=lambda rows: rows.site + 200))
    assert (
        "2026-03-04 has new keys" in shop.retrain(7, "--window-days", "6", expect=3)["reasons"][0]
    )


def test_the_check_can_be_turned_off(shop):
    shop.write(4, shop.rows(4).assign(page=np.nan))
    assert shop.retrain(5, "--min-key-ratio", "0")["reasons"] == []


def sample(keys):
    """Negative keys are missing."""
    return KeySample.of(mix(keys.astype(np.uint64)), keys >= 0, np.ones(len(keys), np.int64))


def faults(days):
    samples = {(date(2026, 3, n), ("g",)): sample(keys) for n, keys in enumerate(days, 1)}
    return key_faults(samples, Gate())


TRAFFIC = {
    "few steady keys": lambda rng, day: rng.integers(3, size=2000),
    "skewed": lambda rng, day: rng.zipf(1.2, 20_000),
    "a fifth replaced daily": lambda rng, day: rng.integers(5000, size=20_000) + 1000 * day,
    "mostly null": lambda rng, day: np.maximum(rng.integers(-950, 50, size=5000), -1),
    "users who seldom return": lambda rng, day: rng.integers(200_000, size=5000),
}


@pytest.mark.parametrize("kind", TRAFFIC)
def test_ordinary_turnover_passes_and_a_break_in_it_does_not(kind):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        *days, last = (TRAFFIC[kind](rng, day) for day in range(14))
        assert faults([*days, last]) == []
        for broken in (np.full(len(last), -1), np.where(last < 0, -1, last ^ (1 << 62))):
            [fault] = faults([*days, broken])
            assert fault.startswith("2026-03-14 has")


def test_levels_that_are_always_new_pass():
    assert faults([np.arange(500) + 500 * day for day in range(10)]) == []
    assert faults([np.full(500, day // 7) for day in range(15)]) == []


def test_a_placeholder_for_all_keys_and_a_loss_that_lasts():
    usual, none = np.arange(2000) % 200, np.full(2000, -1)
    assert "the same in all of its rows" in faults([usual] * 5 + [usual * 0])[0]
    assert faults([usual] * 3 + [none] * 6)[0].startswith("2026-03-04 has missing keys")


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 60_000), st.integers(1, 60_000), st.floats(0, 1))
def test_a_sample_is_the_smallest_hashes_however_the_rows_are_cut(rows, distinct, cut):
    keys = np.random.default_rng(rows).integers(distinct, size=rows)
    merged = sample(keys[: int(cut * rows)]).merge(sample(keys[int(cut * rows) :]))
    hashes, counts = np.unique(mix(keys.astype(np.uint64)), return_counts=True)
    assert merged.hashes.tolist() == hashes[:SAMPLE_KEYS].tolist()
    assert merged.rows.tolist() == counts[:SAMPLE_KEYS].tolist()
