"""pandas, polars and Arrow frames go in, and come back as they were."""

import datetime as dt
import subprocess
import sys
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

import mlh_spark as mlh
from mlh_spark.engines.sources import open_frame
from tests.fixtures.frames import slow_on_spark
from tests.support import estimates

FORMULA = "Reaction ~ Days + (1 | Subject)"
SCORES = ["prediction", "lower", "upper", "depth"]


@pytest.fixture(scope="module")
def sleep(data):
    return pd.read_csv(data / "sleepstudy.csv")


@pytest.fixture(scope="module")
def model(sleep):
    return mlh.fit(sleep, FORMULA, "gaussian")


@pytest.fixture(scope="module")
def in_polars(sleep):
    subjects = pl.Enum(sorted(set(map(str, sleep.Subject)), reverse=True))
    return pl.from_pandas(sleep).with_columns(
        pl.col("Subject").cast(pl.String).cast(subjects),
        pl.lit("a").cast(pl.Categorical).alias("^kind.*$"),
        Days=pl.col("Days").cast(pl.UInt8),
        at=pl.lit(dt.datetime(2026, 1, 1)).dt.replace_time_zone("Asia/Tokyo"),
        wait=pl.duration(milliseconds=5, time_unit="ms"),
        id=pl.lit(2**100, pl.Int128),
        tags=pl.lit(["a", "b"]),
    )


@slow_on_spark
def test_named_index_levels_are_columns(engine, sleep, model):
    indexed = sleep.set_index(["Subject", "Days"])
    fitted = mlh.fit(indexed, FORMULA, "gaussian", engine=engine)
    assert estimates(fitted) == pytest.approx(estimates(model))
    expected = model.predict(sleep).set_index(["Subject", "Days"])
    pd.testing.assert_frame_equal(model.predict(indexed, engine=engine), expected)


def test_rows_keep_their_order_where_the_nodes_are_joined(spark, sleep, model):
    from mlh_spark.engines.spark.budgets import BROADCAST
    from mlh_spark.engines.spark.session import setting

    rows = sleep.sample(frac=1, random_state=0)
    with (
        setting(spark, BROADCAST.key, "1"),
        setting(spark, "spark.sql.autoBroadcastJoinThreshold", "-1"),
    ):
        pd.testing.assert_frame_equal(model.predict(rows, engine="spark"), model.predict(rows))


def test_an_index_level_that_is_set_or_ranked_comes_back_as_a_column(sleep, model):
    indexed = sleep.set_index(["Subject", "Days"])
    held = model.predict(indexed, set={"Days": 3})
    assert held.index.equals(indexed.index) and set(held["Days"]) == {3}
    assert model.rank(indexed, "Days", 1)["Subject"].iloc[-1] == 337


def test_a_column_comes_before_an_index_level_of_its_name(sleep, model):
    both = sleep.set_axis(pd.Index(range(1000, 1180), name="Days"))
    assert model.predict(both)["prediction"].tolist() == model.predict(sleep)["prediction"].tolist()


@pytest.mark.parametrize("lazy", [False, True])
@slow_on_spark
def test_polars_comes_back_with_its_types(engine, lazy, in_polars, sleep, model):
    rows = in_polars.lazy() if lazy else in_polars
    scored = model.predict(rows, engine=engine)
    assert type(scored) is type(rows)
    scored = scored.lazy().collect()
    assert_frame_equal(scored.drop(SCORES), in_polars)
    np.testing.assert_allclose(scored.select(SCORES), model.predict(sleep)[SCORES])


def test_polars_keeps_its_types_when_rows_or_values_change(in_polars, model):
    best = model.rank(in_polars, "Days", 1)
    assert best.drop(*SCORES, "rank").schema == in_polars.schema
    assert best["Subject"][-1] == "337"
    held = model.predict(in_polars, set={"Days": 0.5, "Subject": "new"})
    assert held.select("Days", "Subject", "depth").unique().rows() == [(0.5, "new", 0)]


def test_a_fit_computes_only_its_own_columns_of_a_lazy_frame(in_polars, model):
    rows = in_polars.lazy().with_columns(failing=pl.col("Reaction").cast(pl.UInt8, strict=True))
    assert estimates(mlh.fit(rows, FORMULA, "gaussian")) == pytest.approx(estimates(model))
    assert open_frame(rows).count() == 180


def test_residuals_of_a_lazy_frame_are_a_column(in_polars, sleep, model):
    assert model.residuals(in_polars.lazy()).to_list() == model.residuals(sleep).tolist()


def test_a_single_column_is_no_frame(in_polars, sleep, model):
    for column in in_polars["Days"], sleep["Days"], pa.chunked_array([[1]]):
        with pytest.raises(mlh.InputError, match="must be a path or a pandas, polars"):
            model.predict(column)


def test_python_objects_in_polars_pass_through(in_polars, model):
    things = [object() for _ in range(len(in_polars))]
    rows = in_polars.with_columns(pl.Series("thing", things, pl.Object))
    assert model.predict(rows)["thing"].to_list() == things


def test_polars_is_optional(data):
    code = (
        "import sys; sys.modules['polars'] = None; import mlh_spark as mlh;"
        f"path = {str(data / 'sleepstudy.csv')!r};"
        f"print(len(mlh.fit(path, {FORMULA!r}, 'gaussian').predict(path)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "180\n"


LAYOUTS = {
    "views": lambda ids: ids.cast(pa.string()).cast(pa.string_view()),
    "coded views": lambda ids: pa.DictionaryArray.from_arrays(
        pc.subtract(ids, 300), pa.array(map(str, range(300, 400)), pa.string_view())
    ),
    "binary views": lambda ids: ids.cast(pa.string()).cast(pa.binary_view()),
    "runs": pc.run_end_encode,
    "small decimals": lambda ids: pa.array(map(Decimal, ids.to_pylist()), pa.decimal32(5, 2)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_arrow_layouts_hold_the_same_keys(layout, sleep, model):
    table = pa.table({**sleep, "Subject": LAYOUTS[layout](pa.array(sleep.Subject))})
    assert estimates(mlh.fit(table, FORMULA, "gaussian")) == pytest.approx(estimates(model))
    assert set(model.predict(table)["depth"].to_pylist()) == {1}


@slow_on_spark
def test_uuids_are_their_text(engine, rows, tmp_path):
    ids = [uuid.UUID(int=number * 3**70) for number in range(3)]
    column = pa.array([*(one.bytes for one in ids), None], pa.uuid())[1:]
    pq.write_table(table := pa.table({"id": column}), path := tmp_path / "ids.parquet")
    for source in table, path:
        found = rows(open_frame(source, engine=engine))
        assert [row["id"] for row in found] == [*map(str, ids[1:]), None]
