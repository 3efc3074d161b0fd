import subprocess
import sys
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlh_spark.arrays.distinct import distinct_rows
from mlh_spark.encoding.frame import COUNT
from mlh_spark.engines.local import frame as local_frame
from mlh_spark.engines.local import tally
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.sources import open_frame


def counts(frame):
    rows = frame.collect(1 << 28).to_pylist()
    found = {tuple(row.values())[:-1]: row[COUNT] for row in rows}
    assert len(found) == len(rows)
    return found


def expected_counts(table):
    return Counter(zip(*table.to_pydict().values(), strict=True))


@settings(max_examples=100)
@given(
    st.lists(st.sampled_from([1, 3, 1000, 2**31, 2**62]), min_size=1, max_size=14),
    st.integers(0, 60),
)
def test_distinct_rows_match_numpy(sizes, length):
    random = np.random.default_rng(length)
    codes = [random.choice([0, size // 2, size - 1], length) for size in sizes]
    rows, group = distinct_rows(codes, sizes)
    distinct, expected = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    assert group.tolist() == expected.ravel().tolist()
    assert np.column_stack(codes)[rows].tolist() == distinct.tolist()


@pytest.mark.parametrize("width", [1, 6, 7, 14])  # of 9 bits each: spare bits, none, and overflow
def test_many_small_tables_and_merges(monkeypatch, width):
    monkeypatch.setattr(local_frame, "TABLE_ROWS", 1500)
    monkeypatch.setattr(tally, "MERGE_ROWS", 1000)
    random = np.random.default_rng(width)
    paths = random.integers(0, 400, (900, width))
    rows = paths[np.where(random.random(9000) < 0.5, 0, random.integers(0, 900, 9000))]
    table = pa.table({f"k{j}": [f"v{v}" if v else None for v in rows[:, j]] for j in range(width)})
    result = LocalFrame.of(table).tally(table.column_names)
    assert counts(result) == expected_counts(table)
    column = result.collect(1 << 28)["k0"].combine_chunks()
    assert column.dictionary.to_pylist() == sorted(set(table["k0"].drop_null().to_pylist()))


@pytest.mark.parametrize("stray", [None, 5, 2500, 5999])
def test_wide_keys_whose_labels_name_their_parents(monkeypatch, stray):
    """Such parents are left out of the sort, unless one row anywhere has another parent."""
    monkeypatch.setattr(local_frame, "TABLE_ROWS", 2000)
    monkeypatch.setattr(tally, "BLOCK_ROWS", 256)
    leaf = np.random.default_rng(0).integers(0, 1500, 6000)
    columns = {f"k{j}": [f"v{v}" if v else None for v in leaf // (j + 1)] for j in range(9)}
    if stray is not None:
        columns["k1"][stray] = "v1"
    table = pa.table(columns)
    assert counts(LocalFrame.of(table).tally(table.column_names)) == expected_counts(table)


def test_every_kind_of_key(engine):
    table = pa.table(
        {
            "a.b": ["007", "7", None, "7", "7"],
            "big `id`": [2**53, 2**53 + 1, None, 2**53 + 1, 2**53 + 1],
            "x": [0.5, None, 1e300, None, None],
            "X": pa.array([-128, 127, 0, 127, 5], pa.int8()),
            "flag": [True, False, None, False, False],
            "nothing": pa.nulls(5, pa.string()),
            "coded": pa.DictionaryArray.from_arrays([0, 1, None, 2, 2], ["p", "q", "q", "unused"]),
        }
    )
    first = open_frame(table, engine=engine).tally(table.column_names)
    assert counts(first) == expected_counts(table)
    second = first.tally(["flag"])
    assert counts(second) == {(True,): 1, (False,): 3, (None,): 1}
    first.release()
    second.release()


def test_nan_is_one_value_apart_from_null():
    result = LocalFrame.of(pa.table({"x": [np.nan, None, np.nan]})).tally(["x"])
    assert result.collect(1000)[COUNT].to_pylist() == [2, 1]


def test_no_rows_and_no_keys():
    table = pa.table({"a": ["x", "y"]})
    assert counts(LocalFrame.of(table[:0]).tally(["a"])) == {}
    assert counts(LocalFrame.of(table).tally([])) == {(): 2}


def test_the_local_engine_imports_neither_pandas_nor_spark(tmp_path, data):
    (tmp_path / "date=1").mkdir()
    pq.write_table(pa.table({"a": ["x", None], "n": [1, 2]}), tmp_path / "date=1" / "p.parquet")
    script = f"""
import sys
from mlh_spark.engines.sources import open_frame
for path in {str(tmp_path)!r}, {str(data / "cbpp.csv")!r}:
    frame = open_frame(path)
    frame.tally(frame.schema.names).collect(1 << 20)
    frame.write({str(tmp_path / "_out.csv")!r}, overwrite=True)
print([name for name in ("pandas", "pyspark") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


@pytest.mark.parametrize("reader", ["true", "false"])
def test_both_of_sparks_readers_count_equal_rows_of_many_files_once(
    spark, tmp_path, monkeypatch, reader
):
    from mlh_spark.engines.spark import arrow_tally
    from mlh_spark.engines.spark.session import setting

    monkeypatch.setattr(arrow_tally, "TASK_ROWS", 300)
    monkeypatch.chdir(tmp_path)  # not the executors' working folder
    random, tables = np.random.default_rng(0), []
    values = {
        "a.b": ["007", "7", "é", "", None],
        "id": [2**53, 2**53 + 1, None, -1],
        "x": [0.5, None, 1e300],
        "flag": [True, False, None],
        "nothing": pa.nulls(1, pa.string()),
    }
    for day, size in enumerate([500, 0, 300, 400, 20, 1]):
        columns = {
            n: pa.array(v).take(random.integers(len(v), size=size)) for n, v in values.items()
        }
        table, folder = pa.table(columns), tmp_path / "log 1%20" / f"day={day % 2}"
        folder.mkdir(parents=True, exist_ok=True)
        order = table.column_names[:: -1 if day == 2 else 1]
        pq.write_table(table.select(order), folder / f"{day}.parquet", row_group_size=128)
        tables.append(table.append_column("day", pa.array([str(day % 2)] * size, pa.string())))
    whole = pa.concat_tables(tables)
    with setting(spark, "spark.mlh.arrowReader", reader):
        found = open_frame("log 1%20", engine="spark").tally(whole.column_names)
    plan = found.df._jdf.queryExecution().analyzed().toString()
    assert ("parquet" in plan.lower()) == (reader == "false")
    assert counts(found) == expected_counts(whole)
    assert counts(found.tally(["flag"])) == expected_counts(whole.select(["flag"]))
    found.release()
