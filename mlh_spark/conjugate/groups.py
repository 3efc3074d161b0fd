"""The groups as arrays, and the paper's conditions for a proper posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mlh_spark.conjugate.family import Family

BLOCK = 8192
"""Elements worked on at once, so that temporary arrays stay in the processor's cache."""

Arrays = TypeVar("Arrays", bound=tuple)


@dataclass(frozen=True)
class Groups:
    """All that is fixed about k groups: the responses vary between simulated data sets."""

    family: Family
    size: np.ndarray  # (k,)
    design: np.ndarray  # (k, m), with orthonormal columns; m is 0 when the prior mean is known
    offset: float  # the link of a known prior mean, else 0

    def eta(self, beta: np.ndarray) -> np.ndarray:
        """The link of the prior means, (…, k), from coefficients (…, m)."""
        return self.offset + beta @ self.design.T

    def eta_variance(self, covariance: np.ndarray) -> np.ndarray:
        """x'Σx for each group, (s, k), from covariances (s, m, m)."""
        return np.einsum("skm,km->sk", self.design @ covariance, self.design)

    @property
    def needed(self) -> int:
        """How many informative groups a proper posterior takes."""
        return self.design.shape[1] + 3 if self.family.name == "gaussian" else 2

    def proper(self, responses: np.ndarray) -> np.ndarray:
        """Whether each data set of `responses`, (s, k), has enough informative groups."""
        return self.family.informative(responses, self.size).sum(-1) >= self.needed


def in_blocks(function: Callable[..., Arrays], *arrays: np.ndarray) -> Arrays:
    """Apply an elementwise function that returns a named tuple, a slice of groups at a time.

    The first array has the full shape (s, k); the others broadcast against it.
    """
    sets, groups = arrays[0].shape
    width = max(1, BLOCK // sets)
    whole: Any = None
    for start in range(0, groups, width):
        part = slice(start, start + width)
        found = function(*(a if a.shape[-1] == 1 else a[..., part] for a in arrays))
        if whole is None:
            whole = type(found)(*(np.empty((sets, groups)) for _ in found))
        for target, values in zip(whole, found, strict=True):
            target[:, part] = values
    return whole
