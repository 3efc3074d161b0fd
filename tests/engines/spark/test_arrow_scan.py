"""Tasks that read and write Parquet with Arrow give what Spark's own reader and writer give."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mlh_spark import InputError
from mlh_spark.api.predict import ScoringJob
from mlh_spark.engines.sources import open_frame
from mlh_spark.engines.spark.arrow_scan import ArrowFiles
from mlh_spark.engines.spark.budgets import ARROW_READER
from mlh_spark.engines.spark.session import setting
from mlh_spark.model.predictions import ScoringOptions


@pytest.fixture
def folder(held_out, tmp_path, monkeypatch):
    """A day of many row groups, which several tasks share, a small day and an empty one."""
    monkeypatch.setattr("mlh_spark.engines.spark.arrow_scan.TABLE_ROWS", 100)
    table = pa.Table.from_pandas(held_out.assign(seen=pd.Timestamp("2024-05-06", tz="UTC")))
    for day, rows in enumerate([table[:800], table[800:], table[:0]]):
        (tmp_path / "rows" / f"day={day}").mkdir(parents=True)
        file = tmp_path / "rows" / f"day={day}" / "rows.parquet"
        pq.write_table(rows, file, row_group_size=70, coerce_timestamps="us")
    return tmp_path / "rows"


def score(model, rows, out, values, **options):
    frame = open_frame(str(rows), engine="spark")
    job = ScoringJob(model.nodes, frame, ScoringOptions(**options), values)
    job.run(lambda scored: scored.write(str(out), overwrite=True))
    return job.scored


def test_scores_equal_those_of_sparks_reader(spark, models, held_out, folder, tmp_path):
    model, ours, theirs = models["binomial"], tmp_path / "ours", tmp_path / "theirs"
    assert isinstance(score(model, folder, ours, {"position": 2}), ArrowFiles)
    with setting(spark, ARROW_READER, "false"):
        assert not isinstance(score(model, folder, theirs, {"position": 2}), ArrowFiles)
    one, other = (spark.read.parquet(str(path)) for path in (ours, theirs))
    assert one.schema == other.schema
    assert sorted(one.collect()) == sorted(other.collect())
    assert len(list(ours.glob("part-*"))) > 2
    assert pd.read_parquet(ours).id.tolist() == held_out.id.tolist()


def test_a_bad_row_is_counted_and_leaves_no_output(spark, models, folder, tmp_path):
    with pytest.raises(InputError, match="in 900 rows"):
        score(models["binomial"], folder, tmp_path / "out", {"x": "wide"})
    assert [path.name for path in tmp_path.iterdir()] == ["rows"]
