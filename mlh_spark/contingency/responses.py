"""Response functions of a row's proportions, with their sampling covariance (the GSK approach).

A row with r counts gives m = r − 1 functions F(p). Their covariance is H V(p) H′, where V(p) is
the multinomial covariance (diag p − p p′) / n and H = ∂F/∂p.
"""

from typing import NamedTuple

import numpy as np

FUNCTIONS = ("logit", "proportion")

ZERO_CORRECTION = 0.5
"""Added to every count of a row that has a zero."""


class ResponseFunctions(NamedTuple):
    """The functions of n rows."""

    values: np.ndarray  # (n, m)
    covariance: np.ndarray  # (n, m, m)
    totals: np.ndarray  # (n,) as counted, with no correction
    corrected: np.ndarray  # (n,) whether the row has a zero count


def response_functions(counts: np.ndarray, function: str) -> ResponseFunctions:
    """Logits of each category against the last, or the proportions of all but the last.

    A zero leaves a logit infinite and a proportion with no variance. So the correction enters
    logits and all covariances, but proportions stay as observed.
    """
    totals, corrected = counts.sum(1), (counts == 0).any(1)
    safe = counts + ZERO_CORRECTION * corrected[:, None]
    identity = np.eye(counts.shape[1] - 1)
    if function == "logit":
        values = np.log(safe[:, :-1] / safe[:, -1:])
        covariance = identity / safe[:, :-1, None] + 1 / safe[:, -1:, None]
    else:
        values = counts[:, :-1] / totals[:, None]
        p = safe[:, :-1] / safe.sum(1, keepdims=True)
        covariance = p[:, :, None] * (identity - p[:, None, :]) / totals[:, None, None]
    return ResponseFunctions(values, covariance, totals, corrected)
