import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

import mlh_spark as mlh
from mlh_spark.cli.main import main


def top_of(scored, per, top, column):
    merit = scored[column].round(10)
    ordered = scored.assign(merit=-merit).sort_values([*per, "merit", "id"]).drop(columns="merit")
    rank = ordered.groupby(per, dropna=False).cumcount().astype("int32") + 1
    return ordered.assign(rank=rank)[rank <= top].reset_index(drop=True)


@pytest.mark.parametrize(("by", "column"), [("mean", "prediction"), ("upper", "upper")])
def test_the_ranking_is_the_top_of_predict(model, held_out, by, column):
    expected = top_of(model.predict(held_out), ["page", "position"], 7, column)
    assert_frame_equal(model.rank(held_out, ["page", "position"], 7, by=by), expected)


def test_every_row_kept_does_not_keep_the_index(models, held_out):
    model = models["gaussian"]
    expected = top_of(model.predict(held_out), ["site"], 1000, "prediction")
    assert_frame_equal(model.rank(held_out, "site", 10**12), expected)


@pytest.mark.parametrize("value", [2, "2"])
def test_set_replaces_a_column_or_adds_it(models, held_out, value):
    model, values = models["binomial"], {"position": value}
    expected = top_of(model.predict(held_out.assign(position=2)), ["site"], 3, "prediction")
    assert_frame_equal(model.rank(held_out, "site", 3, set=values), expected)
    added = model.rank(held_out.drop(columns="position"), "site", 3, set=values)
    assert_frame_equal(added[["id", "prediction"]], expected[["id", "prediction"]])


@pytest.mark.parametrize("by", ["mean", "thompson"])
def test_neither_order_nor_cutting_changes_anything(model, held_out, by, in_small_tables):
    whole = model.rank(held_out, "site", 5, by=by, seed=1)
    in_small_tables()
    shuffled = held_out.sample(frac=1, random_state=0)
    assert_frame_equal(model.rank(shuffled, "site", 5, by=by, seed=1), whole)


def test_thompson_picks_a_candidate_as_often_as_it_may_be_the_best(models):
    model = models["gaussian"]
    pair = pd.DataFrame({"site": ["s1", "new"], "page": "p1", "x": 0.0})
    scored = model.predict(pair)
    sd = np.hypot(*(scored.upper - scored.lower) / 3.919928)
    chance = stats.norm.cdf((scored.prediction[1] - scored.prediction[0]) / sd)
    requests = pair.merge(pd.DataFrame({"request": range(4000)}), how="cross")
    won = [model.rank(requests, "request", 1, by="thompson", seed=s).site == "new" for s in (0, 1)]
    assert 0.05 < chance < 0.95
    assert won[0].mean() == pytest.approx(chance, abs=0.03)
    assert abs(np.corrcoef(won)[0, 1]) < 0.06


def test_rows_without_a_score_are_counted_and_not_ranked(models, held_out, caplog):
    model, rows = models["binomial"], held_out.copy()
    rows.loc[:4, "x"], rows.loc[10:11, "position"] = np.nan, 9
    with pytest.raises(mlh.InputError, match="in 2 rows"):
        model.rank(rows, "site", 900)
    assert len(model.rank(rows, "site", 900, bad_rows="drop")) == 893
    assert "in 5 rows: left out" in caplog.text
    assert model.rank(rows[:0], "site", 1).empty and model.rank(rows[:5], "site", 1).empty


def test_the_command(models, held_out, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    models["binomial"].save("m")
    held_out.to_parquet("rows.parquet")
    held_out.assign(rank=1).to_csv("ranked.csv", index=False)
    flags = ["--per", "site,x", "--top", "2", "--out", "top.csv"]
    command = ["rank", "m", "rows.parquet", *flags]
    for arguments, message in [
        ([*command, "--set", "position"], "COLUMN=VALUE"),
        ([*command, "--level", "95"], "between 0 and 1"),
        ([*command, "--set", "position=1", "--set", "position=2"], "two values"),
        ([*command, "--set", "postion=1"], "reads only"),
        ([*command, "--set", "position=top"], "'top'"),
        ([*command, "--per", "sight"], "no column 'sight'"),
        ([*command, "--out", "rows.parquet", "--overwrite"], "holds the input"),
        (["rank", "m", "ranked.csv", *flags], "already has a column 'rank'"),
    ]:
        assert main(arguments) == 2
        assert message in capsys.readouterr().err
    assert main([*command, "--set", "position=1"]) == 0
    scored = models["binomial"].predict(held_out.assign(position=1))
    assert pd.read_csv("top.csv").id.equals(top_of(scored, ["site", "x"], 2, "prediction").id)


def test_a_label_is_one_group_however_it_is_spelled(models):
    rows = pd.DataFrame({"user": ["7", "7.0", " 7", "007"], "site": "s1", "page": "p1", "x": 0.0})
    ranked = models["gaussian"].rank(rows.assign(small=np.float16(1)), "user", 2)
    assert ranked[["user", "rank"]].to_numpy().tolist() == [["007", 1], [" 7", 1], ["7", 2]]
