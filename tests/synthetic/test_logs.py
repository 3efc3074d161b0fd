"""The synthetic logs hold what their truth says, and `mlh simulate` writes each of them."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from mlh_spark.cli.main import main
from mlh_spark.synthetic.audience import AudienceLog
from mlh_spark.synthetic.content_match import ImpressionLog
from mlh_spark.synthetic.deep_sparse import DeepSparseLog


def rows_of(log):
    rows = pa.concat_tables(table for *_, table in log.days()).to_pandas()
    rate = rows.true_rate.astype(float)
    return rows.assign(logit=np.log(rate) - np.log1p(-rate))


def test_the_audience_has_nested_keys_and_users_who_keep_to_a_site():
    rows = rows_of(AudienceLog(0.04, seed=1))
    for parent, child in (("site", "page"), ("advertiser", "campaign"), ("campaign", "ad")):
        assert rows.groupby(child)[parent].nunique().max() == 1
    busy = rows[rows.groupby("user").user.transform("size") >= 50]
    on_usual_site = busy.groupby(["user", "site"]).size().groupby("user").max().sum() / len(busy)
    assert 0.7 < on_usual_site < 0.8
    assert rows.click.mean() == pytest.approx(rows.true_rate.mean(), rel=0.05)


def test_the_coefficients_in_the_truth_leave_only_the_leaves_effects():
    log = ImpressionLog(0.002, seed=2, main_effects=True, covariates=True)
    rows, truth = rows_of(log), log.truth()
    position, slopes, region = np.split(np.array(truth["fixed"][1:]), [3, 5])
    fixed = np.append(0, position)[rows.position - 1] + np.append(0, region)[rows.region]
    effect = rows.logit - truth["fixed"][0] - fixed - rows[["bid", "quality"]] @ slopes
    assert effect.groupby([rows.page3, rows.ad3]).std().max() < 1e-4
    assert len(truth["sd"]) == 9 and truth["formula"].count("|") == 3


def test_the_deep_log_has_the_stated_variance_among_sibling_leaves():
    log = DeepSparseLog(1, seed=3)
    rows = next(log.days())[2].to_pandas().drop_duplicates("level6")
    siblings = rows.assign(logit=log.effect[rows.level6]).groupby("level5")
    assert np.sqrt(siblings.logit.var().mean()) == pytest.approx(4.5, rel=0.03)
    assert rows.groupby("level5").level4.nunique().max() == 1


@pytest.mark.parametrize("kind", ["audience", "deep-sparse"])
def test_simulate_writes_the_columns_of_its_formula(kind, tmp_path, capsys):
    command = ["simulate", str(tmp_path / "log"), "--log", kind, "--scale", "0.001", "--json"]
    assert main([*command, "--covariates"]) == 2
    assert "--covariates is for --log content-match" in capsys.readouterr().err
    assert main(command) == 0
    printed = json.loads(capsys.readouterr().out)
    for part, count in printed["rows"].items():
        table = ds.dataset(tmp_path / "log" / part).to_table()
        assert len(table) == count
        assert all(name in printed["formula"] for name in table.column_names[:-1])
