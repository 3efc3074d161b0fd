from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlh_spark.arrays.histogram import Histogram
from mlh_spark.encoding import quantiles as module


@given(st.integers(0, 10**6), st.sampled_from([1e-9, 1.0, 1e30]), st.sampled_from([0.0, 1.7e9]))
def test_quantiles_are_exact_however_few_the_bins(seed, unit, origin):
    rng = np.random.default_rng(seed)
    values = origin + unit * rng.standard_cauchy(900).round(rng.integers(0, 9))
    weights = rng.integers(1, 4, 900).astype(float)
    parts, chances = np.array_split(np.arange(900), 3), np.linspace(0, 1, 6)

    def again(summarise):
        return reduce(Histogram.merge, (summarise(values[p], weights[p]) for p in parts))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "BINS", 64)
        found = module.quantiles(again(module.value_histogram), chances, again)
    expected = np.quantile(np.repeat(values, weights.astype(int)), chances)
    np.testing.assert_allclose(found, expected, 1e-12, 1e-14 * unit)
