import logging
import operator
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from mlh_spark.engines.sources import engine_name, open_frame, same_kind, tasks_for
from mlh_spark.errors import InputError

NUMBERS = pa.table({"n": range(1000)})


def with_ones(frame):
    def add(table):
        return table.append_column("one", pa.array(np.ones(len(table))))

    return frame.map(add, frame.schema.append(pa.field("one", pa.float64())))


def test_fold_count_and_budget(engine):
    frame = open_frame(NUMBERS, engine=engine)
    assert engine_name(frame) == engine
    assert frame.fold(lambda table: pc.sum(table["n"]).as_py(), operator.add) == 499_500
    assert frame.count() == 1000
    assert frame.collect(7999) is None
    assert frame.collect(8200) == NUMBERS
    assert open_frame(NUMBERS[:0], engine=engine).fold(len, operator.add) is None


def test_an_input_error_comes_out_as_it_was_raised(engine):
    def refuse(_):
        raise InputError("column 'é' holds 2\n  at row 3")

    with pytest.raises(InputError) as raised:
        open_frame(NUMBERS, engine=engine).map(refuse, NUMBERS.schema).collect(1 << 20)
    assert str(raised.value) == "column 'é' holds 2\n  at row 3"


def test_pandas_comes_back_with_its_index_and_types(engine):
    data = pd.DataFrame(
        {
            "id": pd.array([2**53 + 1, None, 3], "Int64"),
            "kind": pd.Categorical(["b", "a", None], ["b", "a", "c"], ordered=True),
            "mixed": ["007", 7, np.nan],
            "when": pd.to_datetime(["2026-01-01 00:00:00.000000001"] * 3),
            "bin": pd.cut([1, 2, 3], 2),
            "none": [None] * 3,
            5: np.array([1, 2, 255], np.uint8),
        }
    ).set_axis(pd.MultiIndex.from_tuples([("x", 1), ("x", 1), ("a", 0)]))
    frame = open_frame(data, engine=engine)
    pd.testing.assert_frame_equal(same_kind(with_ones(frame), data), data.assign(one=1.0))
    assert frame.collect(1 << 20)["mixed"].to_pylist() == ["007", "7", None]


@pytest.mark.parametrize(
    "like", ["a path", pd.DataFrame({"id": [1]}), pd.DataFrame(index=range(3))]
)
def test_large_ids_beside_a_null_keep_their_digits_in_pandas(like):
    ids = [2**60 + 1, None, 2**60 + 2]
    found = same_kind(open_frame(pa.table({"id": ids})), like)
    assert pa.array(found["id"]).to_pylist() == ids


def test_auto_says_what_it_chose(caplog):
    with caplog.at_level(logging.INFO, "mlh_spark"):
        assert engine_name(open_frame(NUMBERS)) == "local"
    assert "engine local, because" in caplog.text
    with pytest.raises(InputError, match="not list"):
        open_frame([1, 2])


def test_tasks_keep_their_order(engine):
    tasks = tasks_for(open_frame(NUMBERS, engine=engine))
    assert tasks.map(lambda item: item * 2, [3, 1, 2]) == [6, 2, 4]
    assert tasks.map(len, []) == []


def test_local_tasks_in_a_script_without_a_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from mlh_spark.engines.local.tasks import LocalTasks\n"
        "print(LocalTasks().map(lambda n: n + 1, [1, 2]))"
    )
    assert subprocess.check_output([sys.executable, script], text=True, timeout=60) == "[2, 3]\n"


def test_each_item_is_one_spark_task(spark):
    from pyspark import TaskContext

    from mlh_spark.engines.spark.tasks import SparkTasks

    assert SparkTasks(spark).map(lambda _: TaskContext.get().partitionId(), "abc") == [0, 1, 2]


def test_map_keeps_spark_types_and_metadata(spark, tmp_path):
    from pyspark.ml.linalg import Vectors
    from pyspark.sql import functions as F

    values = [(2**53 + 1, Vectors.dense(1, 2), {"k": 1}), (None, Vectors.sparse(2, {1: 3}), None)]
    df = spark.createDataFrame(values, ["id", "v", "m"]).select(
        F.col("id").alias("a.b `c`", metadata={"note": "kept"}), "v", "m", F.col("id").alias("V")
    )
    df = df.withColumn("t", F.lit("2026-01-01 12:00:00").cast("timestamp"))
    result = same_kind(with_ones(open_frame(df)), df)
    assert [(f.name, f.dataType, f.metadata) for f in result.schema][:-1] == [
        (f.name, f.dataType, f.metadata) for f in df.schema
    ]
    assert [tuple(row) for row in result.collect()] == [(*row, 1.0) for row in df.collect()]


def test_map_on_a_stream(spark, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "a.csv").write_text("4\n")
    stream = spark.readStream.schema("n long").csv(str(tmp_path / "in"))
    writer = with_ones(open_frame(stream)).df.writeStream.format("memory").queryName("mapped")
    writer.trigger(availableNow=True).start().awaitTermination()
    assert [tuple(row) for row in spark.table("mapped").collect()] == [(4, 1.0)]


def test_a_tally_over_budget_does_not_read_the_rows_again(spark, tmp_path, rows):
    path = tmp_path / "a.parquet"
    open_frame(NUMBERS).write(str(path))
    settings = dict(spark.sql("set").collect())
    tally = open_frame(path, engine="spark").tally(["n"])
    assert tally.collect(100) is None
    path.unlink()
    assert len(rows(tally)) == 1000
    tally.release()
    assert not tally._packed.is_cached
    assert dict(spark.sql("set").collect()) == settings


def test_tables_and_spark_frames_on_either_engine(spark):
    df = spark.range(2)
    df.createOrReplaceTempView("two")
    assert open_frame("table:two").count() == 2
    local = open_frame(df, engine="local")
    assert engine_name(local) == "local"
    assert same_kind(local, df).collect() == df.collect()
    with pytest.raises(InputError, match="'absent'"):
        open_frame("table:absent")


def test_missing_java_is_one_line(monkeypatch, tmp_path):
    from mlh_spark.engines.spark.java import check_java

    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(InputError, match=r"^Spark needs Java 17.*apt install.*$"):
        check_java()
