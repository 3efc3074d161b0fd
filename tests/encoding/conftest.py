import numpy as np
import pyarrow as pa
import pytest

from mlh_spark.encoding.prepare import Specification, needed_columns, prepare
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.io.options import Conventions


@pytest.fixture
def columns():
    """Sixty synthetic rows, as lists that a test may spoil."""
    random = np.random.default_rng(1)
    return {
        "y": [0, 1, 1, 0, 0] * 12,
        "x": random.normal(size=60).tolist(),
        "z": random.normal(size=60).tolist(),
        "f": ["u", "v", "w"] * 20,
        "a": [f"a{row // 20}" for row in range(60)],
        "b": [f"b{row // 4}" for row in range(60)],
    }


@pytest.fixture(scope="session")
def prepared():
    """Prepare a dictionary of columns or a table, and check that `observe` counts the same."""

    def run(columns, formula, family="binomial", **options):
        table, spec = pa.table(columns), Specification(formula, family, **options)
        result = prepare(LocalFrame.of(table).tally(needed_columns(spec, table.schema)), spec)
        observed = result.encoding.observe(table, Conventions())
        assert observed.count.sum() == result.rows
        mean = observed.weight @ observed.response / (observed.weight @ observed.trials)
        assert mean == pytest.approx(result.response_mean)
        return result

    return run
