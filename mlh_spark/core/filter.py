"""One level of the multi-scale Kalman filter and smoother, in information form.

The prior is φ_node ~ N(φ_parent, Γ). All that is known of a node from below is a factor
exp(A'φ − φ'Hφ/2). These steps equal equations 7 to 13 of Zhang and Agarwal, but never invert Γ,
so a variance of 0 is an ordinary value.

Shapes: q terms an effect, c columns carried together, d variance parameters, n nodes (last axis).
Column 0 is the response; the others are the fixed-effect columns, filtered in the same way.
"""

from typing import NamedTuple

import numpy as np

from mlh_spark.core.stacks import identity, invert, product, sandwich, sum_by, transpose

STIFF = 1e3  # the size of ΓH from which rounding in a matrix's inverse is corrected


class Evidence(NamedTuple):
    """What the data below some nodes say about them."""

    precision: np.ndarray  # (q, q, n) H
    shift: np.ndarray  # (q, c, n) A
    sensitivity: np.ndarray  # (d, q, q, n) −dH/dθ for the variance parameters of lower levels

    def summed(self, index: np.ndarray, count: int) -> "Evidence":
        """Multiply the factors that share an index."""
        return Evidence(*(sum_by(index, part, count) for part in self))


class Posterior(NamedTuple):
    mean: np.ndarray  # (q, c, n)
    covariance: np.ndarray  # (q, q, n)

    def take(self, index: np.ndarray) -> "Posterior":
        return Posterior(self.mean.take(index, axis=-1), self.covariance.take(index, axis=-1))


class Filtered(NamedTuple):
    message: Evidence  # what each node sends to its parent
    shrinkage: np.ndarray  # (q, q, n) S = (I + ΓH)⁻¹
    log_determinant: float  # Σ log |I + ΓH|
    explained: np.ndarray  # (c, c) Σ A'SΓA, so that log Z += (explained − log_determinant) / 2


class Smoothed(NamedTuple):
    posterior: Posterior
    residual: np.ndarray  # (q, c, n) A − Hm; the node's step from its parent has mean Γ · residual
    leverage: np.ndarray  # (q, q, n) H − HVH, the residual's variance
    unexplained: np.ndarray  # (q, q, n) the share of the message that the parent does not absorb


class Score(NamedTuple):
    """The score of a level's parameters is (squares[:, 0, 0] − trace) / 2."""

    squares: np.ndarray  # (d, c, c)
    trace: np.ndarray  # (d,)
    information: np.ndarray  # (d, d + lower) against this level's and the lower levels' parameters


def filter_level(evidence: Evidence, gamma: np.ndarray, basis: np.ndarray) -> Filtered:
    """Integrate each node out: ∫ N(φ; ψ, Γ) exp(A'φ − φ'Hφ/2) dφ is the factor (S'A, S'H) in ψ.

    `basis` (d, q, q) holds dΓ/dθ for this level's variance parameters.
    """
    precision, shift, sensitivity = evidence
    shrinkage, log_determinant = invert(identity(len(gamma)) + product(gamma[..., None], precision))
    back = transpose(shrinkage)
    sent_precision, sent_shift = product(back, precision), product(back, shift)
    sent_sensitivity = np.concatenate(
        [sandwich(sent_precision, basis[..., None]), sandwich(back, sensitivity)]
    )
    explained = np.einsum("ij,ijkl->kl", gamma, _cross(shift, sent_shift))
    if len(gamma) > 1 and gamma.max() * precision.max(initial=0) > STIFF:
        # Where H or Γ is singular, rounding in S costs `explained` ε · H². But it is the maximum
        # of 2A'm − m'Hm − m'Γ⁻¹m, and in that form an error in the mode m counts only squared.
        mode = product(gamma[..., None], sent_shift)
        explained += np.trace(_cross(mode, shift - product(precision, mode) - sent_shift))
    message = Evidence(sent_precision, sent_shift, sent_sensitivity)
    return Filtered(message, shrinkage, float(log_determinant.sum()), explained)


def smooth_level(filtered: Filtered, gamma: np.ndarray, parent: Posterior) -> Smoothed:
    """Given its parent ψ a node is N(Sψ + SΓA, SΓ); average that over the parent's posterior.

    The covariance of a node with its parent is S V_parent. As many columns are smoothed as
    `parent` has.
    """
    precision, shift, _ = filtered.message
    residual = shift[:, : parent.mean.shape[1]] - product(precision, parent.mean)
    mean = parent.mean + product(gamma[..., None], residual)
    covariance = product(filtered.shrinkage, gamma[..., None])
    covariance += sandwich(filtered.shrinkage, parent.covariance)
    unexplained = identity(len(gamma)) - product(precision, parent.covariance)
    leverage = product(unexplained, precision)
    return Smoothed(Posterior(mean, covariance), residual, leverage, unexplained)


def score_level(filtered: Filtered, smoothed: Smoothed, basis: np.ndarray) -> Score:
    """The moments behind the score of Γ and the EM step (equation 15).

    The information is Fisher's without the pairs of nodes in which neither is the other's
    ancestor. It only steers the search.
    """
    squares = np.einsum("aij,ijkl->akl", basis, _cross(smoothed.residual, smoothed.residual))
    trace = np.einsum("aij,ij->a", basis, smoothed.leverage.sum(axis=-1))
    curvature = sandwich(smoothed.unexplained, filtered.message.sensitivity).sum(axis=-1)
    return Score(squares, trace, np.einsum("aij,bij->ab", basis, curvature) / 2)


def _cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σ over nodes of left[i, k] · right[j, l], as (q, q, c, c)."""
    return left[:, None] @ right[None].swapaxes(-1, -2)
