import datetime as dt

import pytest

from mlh_spark.engines.spark.catalog import _listed_values


@pytest.mark.parametrize(
    ("columns", "listed"),
    [
        ("partition string", [("date=2026-03-01/h=1",), ("date=__HIVE_DEFAULT_PARTITION__/h=1",)]),
        ("h int, date date", [(1, dt.date(2026, 3, 1)), (2, dt.date(2026, 3, 1)), (1, None)]),
    ],
    ids=["Hive", "Delta"],
)
def test_both_shapes_of_show_partitions(columns, listed, spark):
    assert _listed_values(spark.createDataFrame(listed, columns), "date") == {"2026-03-01", None}
