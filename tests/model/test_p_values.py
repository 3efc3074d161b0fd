"""Student's tail, against SciPy's."""

import pytest
from scipy.special import stdtr

from mlh_spark.model.inference import two_sided_p_value


@pytest.mark.parametrize("df", [0.1, 1, 2, 7.3, 50, 1e3, 1e6, 1e10, float("inf")])
def test_a_p_value_is_right_far_into_the_tail(df):
    for ratio in (0, 1e-6, -0.1, 1, -2, 5, 20, 36):
        expected = 2 * stdtr(df, -abs(ratio))
        assert two_sided_p_value(ratio, df) == pytest.approx(expected, rel=1e-9, abs=0)
