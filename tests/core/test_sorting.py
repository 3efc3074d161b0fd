from collections import Counter
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlh_spark.core import sorting
from mlh_spark.core.compiled import compiled
from mlh_spark.core.sorting import pack_codes, sort_keys, sum_by_key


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


@pytest.mark.parametrize("built", [True, False])
@settings(max_examples=40)
@given(st.sampled_from([0, 1, 17, 5_000]), st.lists(st.integers(0, 20), min_size=1, max_size=3))
def test_packed_keys_are_counted_as_their_rows_are(built, rows, bits):
    random = np.random.default_rng([rows, *bits])
    columns = [random.integers(2**b, size=rows).astype(np.min_scalar_type(-(2**b))) for b in bits]
    counts, expected = random.integers(2**40, size=rows), Counter()
    for count, *codes in zip(counts.tolist(), *(c.tolist() for c in columns), strict=True):
        expected[np.ravel_multi_index(codes, [2**b for b in bits])] += count
    with mock.patch.object(sorting, "compiled", compiled if built else lambda name: None):
        keys, sums = sum_by_key(pack_codes(columns, bits, rows), counts)
        assert dict(zip(keys, sums, strict=True)) == expected and len(keys) == len(expected)
        assert sum_by_key(pack_codes(columns, bits, rows), None)[1].sum() == rows


@given(st.lists(st.integers(0, 2**64 - 1) | st.integers(2**63, 2**63 + 9), max_size=60))
def test_the_order_of_keys_sorts_them(values):
    keys = np.array(values, np.uint64)
    assert keys[sorting.key_order(keys)].tolist() == sorted(values)
