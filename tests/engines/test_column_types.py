"""One small table, in every type and from every source, gives one fit and one set of predictions.

The expected values come from the same table as plain floats and text.
"""

from functools import cache
from itertools import cycle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mlh_spark as mlh
from mlh_spark.engines.sources import open_frame
from tests.support import estimates

ROWS = 90
FORMULA = "y ~ x + {arm} + since + flag + (1 | g/at)"
SCORES = ["prediction", "lower", "upper", "depth"]
UNITS = ["ns", "s", "ms", "us"]


def coded(kind, index="int32"):
    return pa.dictionary(index, kind)


TYPES = {
    "y": [pa.float64(), pa.decimal128(12, 4), pa.float32()],
    "x": [pa.float32(), pa.decimal128(6, 2), pa.float64(), pa.string(), pa.float16()],
    "arm": [coded(pa.int64()), coded(pa.string(), "int8"), coded(pa.float64())],
    "since": [pa.duration(unit) for unit in UNITS],
    "flag": [pa.bool_(), pa.string()],
    "g": [
        *(pa.int16(), coded(pa.int64()), pa.decimal128(10, 2), pa.uint64(), pa.float64()),
        *(pa.large_string(), coded(pa.string()), pa.uint8()),
    ],
    "at": [
        pa.timestamp(unit, zone)
        for zone in ("Asia/Tokyo", None, "America/New_York")
        for unit in UNITS
    ],
}
EVERY_TYPE = [
    {name: kinds[(place + place // len(kinds)) % len(kinds)] for name, kinds in TYPES.items()}
    for place in range(max(map(len, TYPES.values())))
]


@cache
def values(seed):
    """Numbers that every type holds exactly, with a few nulls in each column."""
    rng = np.random.default_rng(seed)
    g, visit, arm = rng.integers(9, size=ROWS), *rng.integers(3, size=(2, ROWS))
    x, hours = rng.integers(-8, 9, ROWS) / 4, rng.integers(-30, 300, ROWS)
    y = x + (arm == 1) + hours / 100 + rng.normal(size=9)[g] + rng.normal(size=(9, 3))[g, visit]
    columns = {
        "y": np.round(16 * (y + rng.normal(0, 0.5, ROWS))) / 16,
        "x": x,
        "arm": np.array([2, 10, 30])[arm],
        "since": hours.astype("m8[h]").astype("m8[s]"),
        "flag": rng.random(ROWS) < 0.5,
        "g": 100 + g,
        "at": np.datetime64("2026-03-08T00:00:00") + visit * np.timedelta64(13, "h"),
    }
    return {name: pa.array(one, mask=rng.random(ROWS) < 0.03) for name, one in columns.items()}


def typed(seed, types):
    def cast(column, kind):
        if pa.types.is_dictionary(kind):
            return column.cast(kind.value_type).dictionary_encode().cast(kind)
        return (column.cast(pa.string()) if pa.types.is_decimal(kind) else column).cast(kind)

    columns = {name: cast(column, types[name]) for name, column in values(seed).items()}
    return pa.table({"row": np.arange(ROWS), **columns})


@cache
def expected(seed):
    rows = pa.table(values(seed)).to_pandas()
    rows["since"] = rows["since"].dt.total_seconds() / 86_400
    rows["at"] = rows["at"].dt.strftime("%Y-%m-%d %H:%M:%S")
    model = mlh.fit(rows, FORMULA.format(arm="C(arm)"), "gaussian")
    return estimates(model), model.predict(rows)[SCORES].to_numpy(float)


def arrow_backed(table):
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def nullable(table):
    return table.to_pandas().convert_dtypes()


def parquet(write):
    def source(table, path):
        write(table, path)
        return path

    return source


SOURCES = {
    "Arrow": lambda table, _: table,
    "pandas": lambda table, _: table.to_pandas(),
    "pandas, nullable": lambda table, _: nullable(table),
    "pandas, Arrow-backed": lambda table, _: arrow_backed(table),
    "pandas, indexed": lambda table, _: table.to_pandas().set_index(["g", "at", "arm", "since"]),
    "polars": lambda table, _: in_polars(table),
    "polars, lazy": lambda table, _: in_polars(table).lazy(),
    "Parquet from Arrow": parquet(pq.write_table),
    "Parquet from pandas": parquet(lambda table, path: table.to_pandas().to_parquet(path)),
    "Parquet from polars": parquet(lambda table, path: in_polars(table).write_parquet(path)),
}


def in_polars(table):
    """Its categories are always text."""
    arms = pl.col("arm").cast(pl.String).cast(pl.Float64).cast(pl.Int64).cast(pl.String)
    kind = pl.Enum(["2", "10", "30"]) if table["x"].type == pa.float32() else pl.Categorical
    return pl.from_arrow(table).with_columns(arms.cast(kind))


def scores_of(result):
    columns = open_frame(result).select(["row", *SCORES]).collect(1 << 20)
    return columns.to_pandas().astype(float).sort_values("row")[SCORES].to_numpy()


def check(seed, data, engine, arm="arm"):
    """Fit and score `data`, and score the same rows in other types with that model."""
    numbers, scores = expected(seed)
    model = mlh.fit(data, FORMULA.format(arm=arm), "gaussian", engine=engine)
    np.testing.assert_allclose(estimates(model), numbers, rtol=1e-5, atol=1e-6)
    for scored in model.predict(data, engine=engine), model.predict(typed(seed, EVERY_TYPE[3])):
        np.testing.assert_allclose(scores_of(scored), scores, rtol=1e-5, atol=1e-6)
    return model


def test_the_table_of_types_is_whole():
    assert all({types[name] for types in EVERY_TYPE} == set(TYPES[name]) for name in TYPES)


QUICK = ("pandas", "pandas, indexed", "polars", "Parquet from pandas")


@pytest.mark.parametrize(
    "source", [pytest.param(one, marks=[] if one in QUICK else pytest.mark.slow) for one in SOURCES]
)
def test_every_type_from_every_source(source, tmp_path):
    for types in EVERY_TYPE:
        check(0, SOURCES[source](typed(0, types), tmp_path / "rows.parquet"), "local")


@settings(max_examples=15, phases=[Phase.generate])
@given(
    seed=st.integers(0, 5),
    types=st.fixed_dictionaries({name: st.sampled_from(kinds) for name, kinds in TYPES.items()}),
    source=st.sampled_from(list(SOURCES)),
    ending=st.sampled_from(["parquet", "csv", "tsv", "csv.gz", "jsonl"]),
)
def test_any_mixture_gives_one_fit_and_its_output_reads_back(
    tmp_path_factory, seed, types, source, ending
):
    folder = tmp_path_factory.mktemp("types")
    data = SOURCES[source](typed(seed, types), folder / "rows.parquet")
    model = check(seed, data, "local")
    open_frame(data).write(out := str(folder / f"out.{ending}"))
    np.testing.assert_allclose(scores_of(model.predict(out)), expected(seed)[1], 1e-5, 1e-6)


def test_crossed_trees_read_the_same_types():
    formula = "y ~ x + arm + since + (1 | g) + (1 | at)"
    sources = typed(0, EVERY_TYPE[0]), in_polars(typed(0, EVERY_TYPE[1]))
    first, second = (mlh.fit(rows, formula, "gaussian") for rows in sources)
    assert first.fitted.encoding.crossed
    np.testing.assert_allclose(estimates(first), estimates(second), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(*(scores_of(first.predict(rows)) for rows in sources))
    for name in "g", "at":
        blank = f"level {name!r} has no key"
        assert sum(warning.startswith(blank) for warning in first.summary()["warnings"]) == 1


IN_MEMORY = [source for source in SOURCES if "Parquet" not in source]
MORE_ON_SPARK = [  # all frames in memory reach Spark as Arrow tables, so they share the types
    *zip(cycle(IN_MEMORY), range(len(EVERY_TYPE))),
    *(("Parquet from Arrow", place) for place in range(len(EVERY_TYPE))),
    *(("Parquet from polars", 2), ("Spark", 1), ("Spark", 4)),
]


@pytest.mark.parametrize(
    ("source", "place"),
    [
        ("Parquet from pandas", 0),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in MORE_ON_SPARK),
    ],
)
def test_on_spark(spark, source, place, tmp_path):
    table, path = typed(0, EVERY_TYPE[place]), tmp_path / "rows.parquet"
    if source != "Spark":
        check(0, SOURCES[source](table, path), "spark")
        return
    from mlh_spark.engines.spark.session import setting

    with setting(spark, "spark.sql.session.timeZone", "Pacific/Auckland"):
        rows = open_frame(table, engine="spark").df  # Spark has no categorical type
        check(0, rows, "spark", arm="C(arm)")
        rows.write.parquet(str(path))
    check(0, path, "local", arm="C(arm)")
