"""Conjugate gradients for (K⁻¹ + C) x = b, in several columns at once.

K is the prior covariance of the other trees' effects, and C their precision from the data once the
main tree is integrated out. K is never inverted, so a variance may be 0: the preconditioner gives
K⁻¹z with each z. SciPy's `cg` can neither do that nor take columns together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlh_spark.core.crossed.columns import combine, dots, part
from mlh_spark.core.crossed.preconditioner import Preconditioner

MAX_ITERATIONS = 500
LANES = 4  # columns take no longer in runs of this many than in fewer


class Iterate(NamedTuple):
    """Each is (n, q, c)."""

    x: np.ndarray
    dual: np.ndarray  # K⁻¹x
    residual: np.ndarray  # b − (K⁻¹ + C) x


class ConjugateGradients:
    """Remembers how ill-conditioned its last systems were, since the next is much the same."""

    def __init__(self) -> None:
        self.iterations = 0
        self.failures = 0  # how many of the last solves in a row stopped short
        # The error e'Ae is r'A⁻¹r. The longest step so far estimates how far that can exceed r'z.
        self._amplification = 1.0

    def solve(
        self,
        operator: Callable[[np.ndarray], np.ndarray],
        preconditioner: Preconditioner,
        state: Iterate,
        allowed: np.ndarray,
    ) -> np.ndarray:
        """Improve `state` in place until each column's e'Ae is within `allowed`; return those."""
        chosen, enough = np.arange(len(allowed)), self.iterations + MAX_ITERATIONS
        errors = np.zeros(len(allowed))
        now, longest = state, 1.0
        direction, direction_dual, energy = _preconditioned(preconditioner, now.residual)
        while True:
            errors[chosen] = energy * max(self._amplification, longest)
            open_ = errors[chosen] > allowed[chosen]
            if not open_.any() or self.iterations >= enough:
                break
            if (width := padded(int(open_.sum()))) < len(chosen):
                _write_back(state, now, chosen)
                kept = np.sort(np.argsort(~open_, kind="stable")[:width])
                now, chosen, energy = (
                    Iterate(*(part(a, kept) for a in now)),
                    chosen[kept],
                    energy[kept],
                )
                direction, direction_dual = part(direction, kept), part(direction_dual, kept)
                open_ = open_[kept]

            product, ones = operator(direction), np.ones(len(chosen))
            product += direction_dual
            step = _ratio(energy, dots(direction, product))
            combine(now.x, ones, direction, step)
            combine(now.dual, ones, direction_dual, step)
            combine(now.residual, ones, product, -step)
            z, z_dual, new_energy = _preconditioned(preconditioner, now.residual)
            combine(direction, keep := _ratio(new_energy, energy), z, ones)
            combine(direction_dual, keep, z_dual, ones)
            energy, longest = new_energy, max(longest, float(step[open_].max()))
            self.iterations += 1
        self._amplification = max(longest, self._amplification**0.9)
        self.failures = self.failures + 1 if open_.any() else 0
        _write_back(state, now, chosen)
        return errors


def padded(columns: int) -> int:
    """The most columns that take no longer than this many."""
    return columns if columns <= 8 else -(-columns // LANES) * LANES


def _preconditioned(
    preconditioner: Preconditioner, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """z, K⁻¹z and r'z."""
    z, dual = preconditioner(residual)
    return z, dual, np.maximum(dots(residual, z), 0)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)


def _write_back(state: Iterate, now: Iterate, chosen: np.ndarray) -> None:
    if now is not state:
        for whole, some in zip(state, now, strict=True):
            whole[..., chosen] = some
