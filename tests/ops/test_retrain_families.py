"""Retraining with a family that has a shape, and with curves."""

import numpy as np
import pytest

import mlh_spark as mlh

FORMULA = "y ~ ns(x, 2) + I(cos(pi * position)) + (1 | site/page)"


def write_days(shop, family, odd_day=None):
    for day in range(1, 6):
        rows, rng = shop.rows(day, 600), np.random.default_rng(day)
        x = day + rng.random(600)
        y = rng.gamma(
            2, np.exp(0.3 * rows["site"] + 0.2 * rows["page"]) * (30 if day == odd_day else 1)
        )
        shop.write(day, rows.assign(x=x, y=y if family == "gamma" else rng.poisson(y)))


@pytest.mark.parametrize("family", ["negbinomial", "gamma"])
def test_a_good_day_is_promoted_and_an_odd_one_refused(shop, family):
    write_days(shop, family, odd_day=5)
    flags = "--family", family, "--formula", FORMULA, "--half-life-days", "2"
    shop.retrain(4, *flags)
    model = mlh.load(shop.registry)
    assert model.summary()["shape"] == pytest.approx(2, 0.15)
    low, _, high = dict(model.fitted.encoding.spec.constants)["ns(x, 2)"]
    assert (low, high) == pytest.approx((1, 5), abs=0.02)
    assert "2026-03-05 has a" in str(shop.retrain(5, *flags, expect=3))


def test_a_scaled_response_is_refused(shop):
    flags = "--family", "gaussian", "--formula", "scale(click) ~ (1 | site)"
    assert "would change with each run" in shop.retrain(4, *flags, expect=2)
