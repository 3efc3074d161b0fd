"""Sorting packed keys, which is most of the work of counting rows.

NumPy's AVX-512 sort is about five times slower on some AMD processors than its AVX2 one. The
optional radix sort (`_radix.c`) does not depend on the processor, and skips runs of equal keys.
"""

import numpy as np

from mlh_spark.core.compiled import compiled


def sort_keys(keys: np.ndarray, low_bits: int = 0) -> None:
    """Sort non-negative integers in place. Their lowest bits need not take part."""
    assert keys.dtype == np.int64 and 0 <= low_bits < 64
    if module := compiled("_radix"):
        module.sort_keys((keys, np.empty_like(keys)), low_bits)
    else:
        keys.sort()
