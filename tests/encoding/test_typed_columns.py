"""Categoricals and durations mean what their types say.

R's values are from lme4 1.1-31, by `lmer` with the formula of each test and `factor(arm)`.
"""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import mlh_spark as mlh
from mlh_spark.errors import InputError
from tests.fixtures.frames import slow_on_spark

DOSES = ["low", "medium", "high"]


def coefficients(model):
    return {row["term"]: row["estimate"] for row in model.summary()["fixed"]}


def in_parquet(rows, folder):
    path = folder / "rows.parquet"
    rows.to_parquet(path) if isinstance(rows, pd.DataFrame) else rows.write_parquet(path)
    return path


@pytest.fixture
def arms(data):
    return pd.read_csv(data / "faults" / "arms.csv").astype({"arm": "category"})


@pytest.fixture
def regions(data):
    rows = pd.read_csv(data / "faults" / "regions.csv")
    return rows.assign(since=pd.to_timedelta(7 * rows.day, "D").dt.as_unit("ns"))


@pytest.fixture
def weekly(regions):
    return mlh.fit(regions, "y ~ since + (1 | g)", "gaussian")


@pytest.mark.parametrize("source", ["pandas", "polars", "Parquet"])
@slow_on_spark
def test_a_categorical_of_numbers_is_a_factor(engine, arms, source, tmp_path):
    if source == "polars":
        arms = pl.from_pandas(arms.astype({"arm": str})).cast({"arm": pl.Categorical})
    elif source == "Parquet":
        arms = in_parquet(arms, tmp_path)
    model = mlh.fit(arms, "y ~ x + arm + (1 | g)", "gaussian", engine=engine)
    assert list(coefficients(model).values())[2:] == pytest.approx([0.9316, -0.0045], abs=1e-4)
    assert model.summary()["references"] == {"arm": "1"}
    assert not model.summary()["warnings"]


def test_a_categorical_stays_one_as_a_folder(arms, tmp_path):
    arms.to_parquet(tmp_path, partition_cols=["arm"])
    model = mlh.fit(tmp_path, "y ~ x + arm + (1 | g)", "gaussian")
    assert list(coefficients(model).values())[2:] == pytest.approx([0.9316, -0.0045], abs=1e-4)


def test_only_a_factor_that_is_compared_has_a_reference(arms):
    for terms, references in ("0 + arm", {}), ("x:arm", {}), ("x * arm", {"arm": "1"}):
        summary = mlh.fit(arms, f"y ~ {terms} + (1 | g)", "gaussian").summary()
        assert summary["references"] == references


def test_an_expression_reads_a_categorical_as_numbers(arms):
    slope = mlh.fit(arms, "y ~ I(arm) + (1 | g)", "gaussian")
    plain = mlh.fit(arms.astype({"arm": int}), "y ~ arm + (1 | g)", "gaussian")
    assert list(coefficients(slope).values()) == pytest.approx(list(coefficients(plain).values()))
    assert np.array_equal(
        plain.predict(arms).prediction, plain.predict(arms.astype(str)).prediction
    )


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_an_order_leaves_the_reference_and_gets_a_note(data, library, stored, tmp_path):
    path = data / "faults" / "doses.csv"
    rows = pl.read_csv(path).cast({"dose": pl.Enum(["none", *DOSES])})
    if library == "pandas":
        rows = pd.read_csv(path, dtype={"dose": pd.CategoricalDtype(["none", *DOSES], True)})
    rows = in_parquet(rows, tmp_path) if stored else rows
    summary = mlh.fit(rows, "y ~ dose + (1 | g)", "gaussian").summary()
    assert summary["references"] == {"dose": "high"}
    assert "dose: high" in str(summary)
    assert ['C(dose, ref="low")' in note for note in summary["warnings"]] == [True]
    summary = mlh.fit(rows, 'y ~ C(dose, ref="low") + (1 | g)', "gaussian").summary()
    assert (list(summary["references"].values()), summary["warnings"]) == (["low"], [])


def test_a_period_in_parquet_is_not_taken_for_its_number(regions, tmp_path):
    path = in_parquet(
        regions.assign(month=pd.PeriodIndex.from_ordinals(regions.day, freq="M")), tmp_path
    )
    model = mlh.fit(regions.assign(month=regions.day), "y ~ month + (1 | g)", "gaussian")
    for use in model.predict, lambda rows: mlh.fit(rows, "y ~ month + (1 | g)", "gaussian"):
        with pytest.raises(InputError, match="'month' holds a pandas period"):
            use(path)


def test_a_duration_counts_in_days(weekly, regions, tmp_path):
    assert coefficients(weekly)["since"] == pytest.approx(0.012614, abs=1e-6)
    assert weekly.summary()["units"] == {"since": "days"}
    weekly.save(tmp_path / "model")
    for kind in "m8[s]", "m8[ms]", "m8[us]", "m8[ns]", object, str:
        scored = mlh.load(tmp_path / "model").predict(regions.astype({"since": kind}))
        assert scored.prediction[9] == pytest.approx(1.849, abs=1e-3)


def test_a_duration_can_be_set(weekly, regions):
    expected = weekly.predict(regions.assign(since=pd.Timedelta(hours=36))).prediction
    for value in dt.timedelta(hours=36), pd.Timedelta(hours=36), "1 days 12:00:00":
        assert weekly.predict(regions, set={"since": value}).prediction.equals(expected)


def test_durations_and_bare_numbers_are_never_mixed_up(weekly, regions):
    for rows, held in (regions.assign(since=7), None), (regions, {"since": "7"}):
        with pytest.raises(InputError, match=r"'since' held durations.* has '7'"):
            weekly.predict(rows, set=held)
    in_seconds = regions.assign(since=regions.since.dt.total_seconds())
    with pytest.raises(InputError, match="'since' holds durations, but it held none"):
        mlh.fit(in_seconds, "y ~ since + (1 | g)", "gaussian").predict(regions)
    assert weekly.predict(regions.assign(since=None)).prediction.isna().all()


@slow_on_spark
def test_a_time_of_day_is_one_label_in_every_unit(engine, regions, tmp_path):
    def with_clock(kind):
        times = [dt.time(day, 30) for day in regions.day]
        return pa.table({"y": regions.y, "clock": pa.array(times, kind)})

    model = mlh.fit(with_clock(pa.time64("ns")), "y ~ (1 | clock)", "gaussian")
    scored = model.predict(with_clock(pa.time32("ms")), engine=engine)
    assert set(scored["depth"].to_pylist()) == {1}
    pq.write_table(with_clock(pa.time64("us")), path := tmp_path / "rows.parquet")
    assert model.evaluate(path, engine=engine)["rmse"] == pytest.approx(
        model.evaluate(scored)["rmse"]
    )


def test_a_model_of_format_1_keeps_its_unit(engine, data, regions, tmp_path, caplog):
    """Version 0.1.0 fitted it on these rows in pandas, and so in nanoseconds."""
    model = mlh.load(data.parent / "saved" / "durations-1")
    scored = model.predict(in_parquet(regions, tmp_path), engine=engine)
    scored = scored.toPandas() if engine == "spark" else scored
    model.save(tmp_path / "again")
    for rows in scored, mlh.load(tmp_path / "again").predict(regions):
        assert rows.prediction[9] == pytest.approx(1.8491370216781489, rel=1e-9)
    assert "counts in ticks" in caplog.text
