"""Daily counts on Spark: held on the driver, read by executors, and from a catalog's table."""

import pytest

import mlh_spark as mlh


def predictions(shop, registry):
    return mlh.load(registry).predict(shop.rows(9, 50))["prediction"].tolist()


def read(result):
    return [int(day[-2:]) for day in result["daily_counts"]["read"]]


@pytest.mark.parametrize("plan", ["driver", pytest.param("subtrees", marks=pytest.mark.slow)])
def test_each_engine_carries_on_from_the_counts_of_the_other(plan, spark, shop, tmp_path):
    shop.retrain(4)
    result = shop.retrain(5, "--plan", plan)
    cold = shop.retrain(5, "--registry", tmp_path / "cold")
    assert read(result) == [5] and result["fingerprint"] == cold["fingerprint"]
    summary = mlh.load(shop.registry).summary()
    assert (summary["engine"], summary["plan"]) == ("spark", plan)
    expected = predictions(shop, tmp_path / "cold")
    assert predictions(shop, shop.registry) == pytest.approx(expected, rel=1e-3)
    assert read(shop.retrain(6)) == [6]


@pytest.mark.slow
def test_counts_past_the_drivers_budget_stay_on_the_executors(spark, shop, tmp_path):
    from mlh_spark.engines.spark.session import setting

    with setting(spark, "spark.mlh.driverBudget", "12k"):
        shop.retrain(4, "--engine", "spark")
        result = shop.retrain(5, "--engine", "spark")
    cold = shop.retrain(5, "--registry", tmp_path / "cold")
    assert read(result) == [5] and result["fingerprint"] == cold["fingerprint"]
    assert result["metrics"]["constant"] == pytest.approx(cold["metrics"]["constant"], rel=1e-3)


@pytest.mark.slow
def test_a_partitioned_table_is_read_again_only_where_its_files_changed(spark, shop):
    columns = "site long, page long, position long, click long, date date"
    spark.sql(
        f"CREATE TABLE clicks ({columns}) USING parquet PARTITIONED BY (date) "
        f"LOCATION '{shop.logs}'"
    )
    try:
        spark.sql("MSCK REPAIR TABLE clicks")
        shop.retrain(4, "--data", "table:clicks")
        spark.sql("INSERT INTO clicks VALUES (1, 1, 1, 1, DATE '2026-03-03')")
        result = shop.retrain(5, "--data", "table:clicks")
    finally:
        spark.sql("DROP TABLE clicks")
    assert read(result) == [3, 5]
    assert [day["rows"] for day in result["window"]["days"]] == [1500, 1501, 1500, 1500]


@pytest.mark.slow
def test_several_trees_from_files_without_date_folders(spark, shop, tmp_path):
    (flat := tmp_path / "flat").mkdir()
    for day in range(1, 6):
        rows = shop.table(day)
        rows = rows.assign(url=5 * rows.site + rows.page)
        rows.to_csv(flat / f"{day}.csv", index=False)
    flags = "--data", flat, "--formula", "click ~ (1 | site) + (1 | url) + (1 | position)"
    shop.retrain(4, *flags, "--engine", "spark")
    result = shop.retrain(5, *flags, "--engine", "spark")
    cold = shop.retrain(5, *flags, "--registry", tmp_path / "cold")
    assert read(result) == [5] and result["fingerprint"] == cold["fingerprint"]
    assert result["metrics"]["constant"] == pytest.approx(cold["metrics"]["constant"], rel=1e-3)
    assert [level["tree"] for level in mlh.load(shop.registry).summary()["levels"]] == [0, 0, 1]
