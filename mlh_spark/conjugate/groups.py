"""The groups as arrays, and the paper's conditions for a proper posterior."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mlh_spark.conjugate.family import ConjugateFamily

BLOCK = 8192
"""Elements worked on at once, so that temporary arrays stay in the processor's cache."""

_NO_SPREAD = 1e-12  # of a unit direction of the design, over the groups with interior counts

Arrays = TypeVar("Arrays", bound=tuple)


@dataclass(frozen=True)
class GroupDesign:
    """All that is fixed about k groups: the responses vary between simulated data sets."""

    family: ConjugateFamily
    size: np.ndarray  # (k,)
    design: np.ndarray  # (k, m), with orthonormal columns; m is 0 when the prior mean is known
    offset: float  # the link of a known prior mean, else 0

    def eta(self, beta: np.ndarray) -> np.ndarray:
        """The link of the prior means, (…, k), from coefficients (…, m)."""
        return self.offset + beta @ self.design.T

    def eta_variance(self, covariance: np.ndarray) -> np.ndarray:
        """x'Σx for each group, (s, k), from covariances (s, m, m)."""
        return np.einsum("skm,km->sk", self.design @ covariance, self.design)

    def blocks(self, sets: int) -> Iterator[tuple[slice, "GroupDesign"]]:
        for part in _slices(sets, len(self.size)):
            yield part, GroupDesign(self.family, self.size[part], self.design[part], self.offset)

    def proper(self, responses: np.ndarray) -> np.ndarray:
        """Which data sets of `responses`, (s, k), have two interior counts and no separation."""
        informative = self.family.informative(responses, self.size)
        proper = informative.sum(-1) >= 2
        spread = np.linalg.eigvalsh((self.design.T * informative[:, None, :]) @ self.design)
        for place in np.flatnonzero(proper & (spread < _NO_SPREAD).any(-1)):
            proper[place] = self.separation(responses[place]) is None
        return proper

    def separation(self, response: np.ndarray) -> np.ndarray | None:
        """A direction in which β can grow for ever at no cost in likelihood, if there is one.

        It leaves the groups with interior counts alone, lowers only groups with no successes, and
        raises only groups with no failures.
        """
        interior = self.family.informative(response, self.size)
        spread, directions = np.linalg.eigh(self.design[interior].T @ self.design[interior])
        free = directions[:, spread < _NO_SPREAD]
        if not free.size:
            return None
        from scipy.optimize import linprog

        gains = np.where(response[~interior, None] > 0, 1, -1) * self.design[~interior] @ free
        gains = np.unique(np.round(gains / np.abs(gains).max(), 9), axis=0)
        best = linprog(-gains.sum(0), A_ub=-gains, b_ub=np.zeros(len(gains)), bounds=(-1, 1))
        return free @ best.x if best.success and best.fun < -1e-4 else None


def in_blocks(function: Callable[..., Arrays], *arrays: np.ndarray) -> Arrays:
    """Apply an elementwise function that returns a named tuple, a slice of groups at a time.

    The first array has the full shape (s, k); the others broadcast against it.
    """
    sets, groups = arrays[0].shape
    whole: Any = None
    for part in _slices(sets, groups):
        found = function(*(a if a.shape[-1] == 1 else a[..., part] for a in arrays))
        if whole is None:
            whole = type(found)(*(np.empty((sets, groups)) for _ in found))
        for target, values in zip(whole, found, strict=True):
            target[:, part] = values
    return whole


def _slices(sets: int, groups: int) -> Iterator[slice]:
    width = max(1, BLOCK // sets)
    return (slice(start, start + width) for start in range(0, groups, width))
