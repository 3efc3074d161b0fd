"""Rows without a date belong to no window, and retraining says so."""

import pytest


@pytest.fixture
def undated(shop):
    folder = shop.logs / "date=__HIVE_DEFAULT_PARTITION__"
    folder.mkdir()
    shop.rows(20).to_parquet(folder / "part.parquet")
    return shop


def test_a_null_date_folder_is_mentioned(undated):
    warnings = undated.retrain(4)["warnings"]
    assert sum("give no value of 'date'" in warning for warning in warnings) == 1


def test_a_null_partition_of_a_table_is_mentioned(spark, undated):
    from mlh_spark.engines.sources import open_frame

    spark.sql(
        "CREATE TABLE undated (click long, date date) USING parquet PARTITIONED BY (date) "
        f"LOCATION '{undated.logs}'"
    )
    try:
        spark.sql("MSCK REPAIR TABLE undated")
        frame = open_frame("table:undated")
        kept = frame.keep_partitions("date", frame.partition_values("date"))
        assert kept.count() == 9 * 1500
        assert ["whose 'date' is null was not read" in note for note in kept.notes] == [True]
    finally:
        spark.sql("DROP TABLE undated")
