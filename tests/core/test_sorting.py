import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlh_spark.core.compiled import compiled
from mlh_spark.core.sorting import sort_keys


@pytest.mark.skipif(compiled("_radix") is None, reason="the radix sort is not built")
@settings(max_examples=200)
@given(
    st.sampled_from([0, 1, 2, 24, 25, 700, 40_000]),
    st.integers(1, 63),
    st.integers(0, 63),
    st.sampled_from([1, 5, 1000, 10**6]),
    st.booleans(),
)
def test_the_radix_sort_equals_numpys_stable_sort(count, bits, low_bits, distinct, skewed):
    random = np.random.default_rng([count, bits, low_bits])
    values = random.integers(2**bits, size=min(distinct, count + 1))
    keys = random.choice(values >> random.integers(bits, size=len(values)) * skewed, count)
    expected = keys[np.argsort(keys >> low_bits, kind="stable")]
    sort_keys(keys, low_bits)
    assert np.array_equal(keys, expected)
