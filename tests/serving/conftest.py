"""Small models with every kind of term and label, and a way to run their exports."""

from functools import cache

import numpy as np
import pytest

import mlh_spark as mlh
from tests.fixtures.models import synthetic
from tests.serving.rows import FITS, PAGES, SITES


@pytest.fixture(scope="session")
def fitted_model():
    """Call it with a key of `FITS`."""
    rows, rng = synthetic(1500, 3, sites=len(SITES)), np.random.default_rng(4)
    user = rng.integers(40, size=len(rows))
    rows = rows.assign(
        site=np.array(SITES)[rows.site.str[1:].astype(int)],
        page=np.array(PAGES)[rows.page.str[1:].astype(int)],
        user=user,
        device=rng.choice(["phone", "café", "true"], len(rows)),
        x=rows.x + rng.normal(0, 0.1, len(rows)).round(2),
        y=rows.y + np.sin(user),
        events=rows.events * rng.integers(1, 4, len(rows)) + user % 3,
    )

    @cache
    def fit(name):
        formula, family, keywords = FITS[name]
        return mlh.fit(rows, formula, family, **keywords)

    return fit


@pytest.fixture(scope="session")
def runtime(tmp_path_factory):
    """Call it with a model and `export`'s keywords, for a function from a frame to its scores."""
    import onnx
    import onnxruntime

    def export(model, **keywords):
        path = tmp_path_factory.mktemp("onnx") / "model.onnx"
        model.export(path, **keywords)
        onnx.checker.check_model(path, full_check=True)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

        def column(values, kind):
            if kind == "tensor(double)":
                return np.array([np.nan if x is None else float(x) for x in values], float)
            return np.array(["" if x is None or x != x else str(x) for x in values], object)

        def run(rows):
            feeds = {one.name: column(rows[one.name], one.type) for one in session.get_inputs()}
            return np.stack(session.run(None, feeds), axis=1)

        return run

    return export
