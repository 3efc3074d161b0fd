"""Iterative generalised least squares, table by table.

Table j has F_j = X_j Γ + Z_j u_j + e_j, with covariance V_j = Z_j Ω Z_j′ + diag(Σ_i / n_ij), which
is linear in θ: V_j = Σ_k θ_k G_jk. Two steps alternate:

- Γ by generalised least squares, given V;
- θ by regressing vec(r r′) on the columns vec(G_k), weighted by (V ⊗ V)⁻¹: min ‖W θ − f‖.

Neither V ⊗ V nor W is formed: (W′W)_kl = Σ_j tr(V⁻¹ G_k V⁻¹ G_l) and (W′f)_k = Σ_j r′V⁻¹ G_k V⁻¹ r.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mlh_spark.contingency.sample import CovarianceParameters, Stack

STARTING_ROUNDS = 3
MAX_ROUNDS = 200
MAX_HALVINGS = 30  # in all, before the iteration is taken to be running into a singular V
TOLERANCE = 1e-7  # of a step, in standard errors

_OVER_ROWS = ((0, 1), (0, 1))  # the axes of a sum over every row of every table


class VarianceStep(NamedTuple):
    """The singular value decomposition W = U S V′ of the variance step."""

    singular_values: np.ndarray  # (P,) falling; exactly 0 past the numerical rank
    directions: np.ndarray  # (P, P) the rows are the columns of V
    projections: np.ndarray  # (P,) U′f
    total: float  # ‖f‖²

    @property
    def full_rank(self) -> int:
        return int(np.count_nonzero(self.singular_values))

    @property
    def root(self) -> np.ndarray:
        """S V′, which stands for W."""
        return self.singular_values[:, None] * self.directions

    def solution(self, rank: int) -> np.ndarray:
        """The paper's equation 7."""
        return (self.projections[:rank] / self.singular_values[:rank]) @ self.directions[:rank]

    def residual_norm(self, rank: int) -> float:
        return float(np.sqrt(max(self.total - np.sum(self.projections[:rank] ** 2), 0)))

    def covariance(self, rank: int) -> np.ndarray:
        """2 (W′W)⁻¹ on the directions that were kept (Goldstein and Rasbash)."""
        scaled = self.directions[:rank] / self.singular_values[:rank, None]
        return 2 * scaled.T @ scaled


class IglsState(NamedTuple):
    """Both regressions at one θ."""

    theta: np.ndarray
    gamma: np.ndarray
    gamma_covariance: np.ndarray
    step: VarianceStep
    deviance: float  # −2 × the normal log-likelihood of F, less its constant


class IglsEstimate(NamedTuple):
    """Where the iteration ended."""

    state: IglsState
    rank: int
    rounds: int
    converged: bool
    constrained: bool = False  # the covariances were held admissible


def gsk_fit(stacks: Sequence[Stack]) -> np.ndarray:
    """Γ by weighted least squares under sampling variation alone: the paper's appendix."""
    return _fixed_step(stacks, [_block_diagonal(np.linalg.inv(s.sampling)) for s in stacks])[0]


def sampling_theta(stacks: Sequence[Stack], parameters: CovarianceParameters) -> np.ndarray:
    """θ under sampling variation alone: no Ω, and each Σ the mean of n × the GSK covariance."""
    sums, rows = np.zeros(()), np.zeros(())
    for stack in stacks:
        member = stack.share > 0
        totals = member / stack.share.sum(-1, keepdims=True)
        sums = sums + np.einsum("jis,jiab->sab", totals, stack.sampling)
        rows = rows + member.sum((0, 1))
    return parameters.coordinates(np.zeros(parameters.between.shape[1:]), (sums.T / rows).T)


def start(stacks: Sequence[Stack], parameters: CovarianceParameters) -> IglsState:
    """From the GSK fit, a few rounds that estimate Ω alone and keep it admissible.

    They give weights of the right size, whatever noise the full variance step will have.
    """
    theta, size = sampling_theta(stacks, parameters), len(parameters.between)
    level_one = parameters.level_one(theta)
    state = evaluate(stacks, parameters, theta, gsk_fit(stacks))
    for _ in range(STARTING_ROUNDS):
        root, projections = state.step.root, state.step.projections
        rest = projections - root[:, size:] @ theta[size:]
        theta = np.append(np.linalg.lstsq(root[:, :size], rest, rcond=None)[0], theta[size:])
        values, vectors = np.linalg.eigh(parameters.level_two(theta))
        theta = parameters.coordinates(vectors * np.maximum(values, 0) @ vectors.T, level_one)
        state = evaluate(stacks, parameters, theta)
    return state


def iterate(
    stacks: Sequence[Stack],
    parameters: CovarianceParameters,
    state: IglsState,
    choose_rank: Callable[[VarianceStep], int],
) -> IglsEstimate:
    """Alternate the two steps from `state`. A step is shortened only to keep V positive definite,
    or to damp an oscillation; neither moves the fixed point.
    """
    pace, halvings, last_move = 1.0, 0, np.zeros_like(state.theta)
    for rounds in range(1, MAX_ROUNDS + 1):
        step = state.step
        rank = min(choose_rank(step), step.full_rank)
        move = step.solution(rank) - state.theta
        now, before = step.root @ move, step.root @ last_move
        if now @ now < 2 * TOLERANCE**2 and move @ move <= 1e-10 * np.sum(state.theta**2):
            return IglsEstimate(state, rank, rounds, True)
        oscillating = now @ before < -(before @ before) / 2
        pace = pace / 2 if oscillating else min(1.0, 1.25 * pace)
        while (moved := attempt(stacks, parameters, state.theta + pace * move)) is None:
            pace, halvings = pace / 2, halvings + 1
            if halvings > MAX_HALVINGS:
                return IglsEstimate(state, rank, rounds, False)
        state, last_move = moved, move
    return IglsEstimate(state, min(rank, state.step.full_rank), MAX_ROUNDS, False)


def attempt(
    stacks: Sequence[Stack], parameters: CovarianceParameters, theta: np.ndarray
) -> IglsState | None:
    """`evaluate`, or None where a covariance is not positive definite."""
    try:
        return evaluate(stacks, parameters, theta)
    except np.linalg.LinAlgError:
        return None


def evaluate(
    stacks: Sequence[Stack],
    parameters: CovarianceParameters,
    theta: np.ndarray,
    gamma: np.ndarray | None = None,
) -> IglsState:
    """Take both steps at θ, or only the second at a given Γ.

    Raises `LinAlgError` unless every table's covariance is positive definite.
    """
    level_two, level_one = parameters.level_two(theta), parameters.level_one(theta)
    precisions, deviance = [], 0.0
    for stack in stacks:
        covariance = stack.random @ level_two @ stack.random.swapaxes(1, 2)
        covariance += _block_diagonal(np.tensordot(stack.share, level_one, 1))
        pivots = np.diagonal(np.linalg.cholesky(covariance), axis1=1, axis2=2)
        deviance += 2 * np.log(pivots).sum()
        precisions.append(np.linalg.inv(covariance))
    best, gamma_covariance = _fixed_step(stacks, precisions)
    gamma = best if gamma is None else gamma

    normal, right, total = np.zeros((parameters.count,) * 2), np.zeros(parameters.count), 0.0
    for stack, precision in zip(stacks, precisions, strict=True):
        residuals = stack.values - stack.fixed @ gamma
        weighted = np.einsum("jde,je->jd", precision, residuals)
        distances = np.einsum("jd,jd->j", weighted, residuals)
        normal += _normal_matrix(stack, precision, parameters)
        right += _right_side(stack, weighted, parameters)
        total, deviance = total + distances @ distances, deviance + distances.sum()
    return IglsState(theta, gamma, gamma_covariance, _decompose(normal, right, total), deviance)


def _fixed_step(
    stacks: Sequence[Stack], precisions: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Γ = (X′V⁻¹X)⁻¹ X′V⁻¹F, and its covariance."""
    width = stacks[0].fixed.shape[2]
    normal, right = np.zeros((width, width)), np.zeros(width)
    for stack, precision in zip(stacks, precisions, strict=True):
        weighted = precision @ stack.fixed
        normal += np.tensordot(weighted, stack.fixed, _OVER_ROWS)
        right += np.tensordot(weighted, stack.values, _OVER_ROWS)
    inverse_root = np.linalg.inv(np.linalg.cholesky(normal))
    covariance = inverse_root.T @ inverse_root
    return covariance @ right, covariance


def _normal_matrix(
    stack: Stack, precision: np.ndarray, parameters: CovarianceParameters
) -> np.ndarray:
    """One stack's part of W′W. With G = L E L′, the trace is tr(E A E* A′) for A = L′V⁻¹L*."""
    tables, rows, _ = stack.share.shape
    between, within = parameters.between, parameters.within
    m = within.shape[1]
    reach = precision @ stack.random
    overlap = stack.random.swapaxes(1, 2) @ reach
    by_row, pairs = reach.reshape(tables, rows, m, -1), precision.reshape(tables, rows, m, rows, m)

    # Sum products of two entries of A over the tables, then contract with the bases E and E*.
    two_two = np.einsum("kab,acbd->kcd", between, np.tensordot(overlap, overlap, (0, 0)))
    two_two = np.einsum("kcd,lcd->kl", two_two, between)

    products = np.einsum("jiac,jibd->jiabcd", by_row, by_row)
    one_two = np.tensordot(np.tensordot(stack.share, products, _OVER_ROWS), between.T, 2)
    one_two = np.einsum("kab,sabl->skl", within, one_two)

    products = np.einsum("jiakc,jibkd->jabcdik", pairs, pairs).reshape(tables, -1, rows, rows)
    one_one = np.tensordot(stack.share, products @ stack.share[:, None], ((0, 1), (0, 2)))
    one_one = one_one.reshape(len(one_one), m, m, m, m, -1)
    one_one = np.einsum("kab,sablt->sktl", within, np.einsum("sabcdt,lcd->sablt", one_one, within))

    own = parameters.count - len(between)
    one_two = one_two.reshape(own, -1)
    return np.block([[two_two, one_two.T], [one_two, one_one.reshape(own, own)]])


def _right_side(stack: Stack, weighted: np.ndarray, parameters: CovarianceParameters) -> np.ndarray:
    """One stack's part of W′f, from V⁻¹r."""
    pull = np.einsum("jdq,jd->jq", stack.random, weighted)
    by_row = weighted.reshape(*stack.share.shape[:2], -1)
    squares = by_row[..., :, None] * by_row[..., None, :]
    return parameters.coordinates(pull.T @ pull, np.tensordot(stack.share, squares, _OVER_ROWS))


def _decompose(normal: np.ndarray, right: np.ndarray, total: float) -> VarianceStep:
    """The SVD of W from W′W and W′f.

    The columns of W differ in length by a factor of n. They are brought to one length before the
    square root is taken, so that small singular values keep their digits and true zeros show.
    """
    if not (np.diag(normal) > 0).all():
        raise np.linalg.LinAlgError("a covariance is singular to working precision")
    lengths = np.sqrt(np.diag(normal))
    values, vectors = np.linalg.eigh(normal / np.outer(lengths, lengths))
    kept = values > 1e-13 * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    left, singular_values, directions = np.linalg.svd(roots[:, None] * vectors.T * lengths)
    projections = left.T @ (vectors.T @ (right / lengths) / roots)
    zeros = np.zeros(len(right) - len(roots))
    return VarianceStep(
        np.append(singular_values, zeros), directions, np.append(projections, zeros), total
    )


def _block_diagonal(blocks: np.ndarray) -> np.ndarray:
    """(J, I, m, m) to (J, I m, I m)."""
    tables, rows, m, _ = blocks.shape
    return np.einsum("jiab,ik->jiakb", blocks, np.eye(rows)).reshape(tables, rows * m, rows * m)
