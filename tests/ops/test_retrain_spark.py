"""Retraining on Spark, with the registry behind Hadoop's interface to file systems."""

import pytest

import mlh_spark as mlh
from mlh_spark.engines.sources import store_for


def test_through_hadoop_and_from_a_partitioned_table(spark, shop, tmp_path):
    from mlh_spark.engines.spark.hadoop import HadoopStore
    from mlh_spark.engines.spark.session import is_connect

    if is_connect(spark):
        pytest.skip("Spark Connect gives no access to Hadoop's file systems")
    hadoop = spark.sparkContext._jsc.hadoopConfiguration()
    hadoop.set("fs.viewfs.mounttable.retraining.link./shop", tmp_path.as_uri())
    registry = "viewfs://retraining/shop/behind"
    assert isinstance(store_for(registry, spark), HadoopStore)

    flags = "--engine", "spark", "--registry", registry, "--half-life-days", "3"
    first = shop.retrain(4, *flags)
    local = shop.retrain(4, "--half-life-days", "3")
    assert first["fingerprint"] == local["fingerprint"]
    assert first["metrics"]["constant"] == pytest.approx(local["metrics"]["constant"], rel=1e-4)

    shop.file(9).write_bytes(b"not Parquet")
    columns = "site long, page long, position long, click long, date date"
    spark.sql(
        f"CREATE TABLE impressions ({columns}) USING parquet PARTITIONED BY (date) "
        f"LOCATION '{shop.logs}'"
    )
    try:
        spark.sql("MSCK REPAIR TABLE impressions")
        second = shop.retrain(5, *flags, "--data", "table:impressions")
    finally:
        spark.sql("DROP TABLE impressions")
    assert set(second["metrics"]) == {"constant", "current"}

    assert shop.mlh("rollback", registry)[1]["current"] == first["version"]
    rows = shop.rows(8, 20)
    expected = mlh.load(shop.registry).predict(rows)["prediction"].tolist()
    found = mlh.load(tmp_path / "behind").predict(rows)["prediction"].tolist()
    assert found == pytest.approx(expected, rel=1e-3)
