"""The scorer and ONNX Runtime equal `predict`, whatever the rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mlh_spark as mlh
from mlh_spark.serving.scorer import SMALL_BATCH
from tests.serving.rows import FITS, ROWS, SCORES, assert_same, frame_of

RELEASED = Path(__file__).parents[1] / "release" / "0.1.0" / "models"
KEYWORDS = [{"unseen": "average", "level": 0.8}, {"unseen": "null"}]


@pytest.mark.parametrize("name", FITS)
def test_all_three_agree(fitted_model, runtime, name):
    model = fitted_model(name)
    ways = [(kw, model.scorer(bad_rows="drop", **kw), runtime(model, **kw)) for kw in KEYWORDS]

    @settings(max_examples=6, phases=[Phase.generate])
    @given(st.lists(ROWS, min_size=16, max_size=16))
    def agree(rows):
        for keywords, scorer, run in ways:
            frame = frame_of(rows)
            expected = model.predict(frame, bad_rows="drop", **keywords)
            kept = [rows[place] for place in expected.index]
            scores = list(map(scorer.score, rows))
            assert_same(np.array(scores, float)[expected.index], expected, 1e-9)
            if kept:
                copies = -(-SMALL_BATCH // len(kept))
                assert_same(scorer.score_many(kept * copies)[: len(kept)], expected, 1e-9)
            dropped = frame.index.difference(expected.index)
            assert all(scores[place].prediction is None for place in dropped)

            exported = run(frame)
            assert_same(exported[expected.index], expected)
            assert np.isnan(exported[dropped, :3]).all()

    agree()


@pytest.mark.parametrize("sample", sorted(RELEASED.iterdir()), ids=lambda sample: sample.name)
def test_a_released_model_gives_its_recorded_predictions(runtime, sample):
    model, expected = mlh.load(sample / "model"), pd.read_parquet(sample / "predictions.parquet")
    rows = expected.drop(columns=SCORES).astype(object).where(expected.notna(), None)
    scorer = model.scorer(unseen="average")
    assert_same(list(map(scorer.score, rows.to_dict("records"))), expected)
    assert_same(runtime(model)(rows), expected)
