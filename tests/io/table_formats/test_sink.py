import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mlh_spark.engines.sources import check_target, open_frame
from mlh_spark.engines.spark.session import setting
from mlh_spark.errors import InputError


def test_a_batch_that_ran_twice_counts_once(spark, tmp_path, rows):
    source, sink = tmp_path / "in", tmp_path / "a sink"
    source.mkdir()
    for batch in range(3):
        pq.write_table(pa.table({"n": [batch, 10 + batch], "k": ["a b", "c"]}), source / f"{batch}")

    def stream():
        reader = spark.readStream.schema("n long, k string").option("maxFilesPerTrigger", 1)
        writer = reader.parquet(str(source)).writeStream.partitionBy("k").trigger(availableNow=True)
        with setting(spark, "spark.sql.streaming.fileSink.log.compactInterval", "2"):
            writer.start(str(sink), checkpointLocation=str(tmp_path / "state")).awaitTermination()

    stream()
    for log in sink / "_spark_metadata", tmp_path / "state" / "commits":  # died before its commit
        for name in "2", ".2.crc":
            (log / name).unlink()
    stream()
    assert pq.read_table(sink).num_rows == 8

    expected = sorted(tuple(row) for row in spark.read.parquet(str(sink)).collect())
    assert len(expected) == 6
    for engine in "local", "spark":
        found = rows(open_frame(sink, engine=engine))
        assert sorted((row["n"], row["k"]) for row in found) == expected
    copy = shutil.move(sink, tmp_path / "copy")
    assert sorted(row["n"] for row in rows(open_frame(copy / "k=c"))) == [10, 11, 12]
    with pytest.raises(InputError, match="_spark_metadata"):
        check_target(str(copy), overwrite=True)
    (copy / "_spark_metadata" / "1.compact").unlink()
    with pytest.raises(InputError, match="lacks batch 1"):
        open_frame(copy)
