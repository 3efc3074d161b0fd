"""The sample as stacks of equally large tables, and the layout of the random parameters.

A table with I rows and m functions is a vector of d = I m values, row after row. Every function
has its own copy of each fixed and random column, function after function.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlh_spark.contingency.responses import ResponseFunctions

STACK_ELEMENTS = 500_000
"""A stack's covariance matrices hold about this many numbers."""


class Stack(NamedTuple):
    """J tables of I rows each."""

    values: np.ndarray  # (J, d)
    fixed: np.ndarray  # (J, d, m p)
    random: np.ndarray  # (J, d, m q)
    share: np.ndarray  # (J, I, S) 1 / n at the row's subpopulation, 0 at the others
    sampling: np.ndarray  # (J, I, m, m) the GSK covariance of each row


@dataclass(frozen=True)
class CovarianceParameters:
    """θ as coordinates of the level-2 covariance Ω and of each subpopulation's Σ.

    The bases are orthonormal, so the length of θ does not depend on how the effects are rotated.
    With one random term and two categories, θ is the paper's (σ²_u, σ²_e0, σ²_e1, …).
    """

    between: np.ndarray  # (P₂, m q, m q)
    within: np.ndarray  # (m (m + 1) / 2, m, m), for each subpopulation
    subpopulations: int

    @classmethod
    def of(
        cls, blocks: Sequence[Sequence[int]], functions: int, subpopulations: int
    ) -> "CovarianceParameters":
        """Random columns in one block are correlated, as are a column's copies."""
        q = sum(map(len, blocks))
        copies = [[f * q + column for f in range(functions) for column in b] for b in blocks]
        between = np.concatenate([_symmetric_basis(block, functions * q) for block in copies])
        return cls(between, _symmetric_basis(range(functions), functions), subpopulations)

    @property
    def count(self) -> int:
        return len(self.between) + self.subpopulations * len(self.within)

    def level_two(self, theta: np.ndarray) -> np.ndarray:
        """Ω, (…, m q, m q), from θ, (…, P)."""
        return np.einsum("...k,kab->...ab", theta[..., : len(self.between)], self.between)

    def level_one(self, theta: np.ndarray) -> np.ndarray:
        """Each Σ, (…, S, m, m): a row of n individuals has the covariance Σ / n."""
        own = theta[..., len(self.between) :].reshape(*theta.shape[:-1], self.subpopulations, -1)
        return np.einsum("...k,kab->...ab", own, self.within)

    def coordinates(self, level_two: np.ndarray, level_one: np.ndarray) -> np.ndarray:
        """The inner products of these matrices with the bases: the inverse of the two above."""
        between = np.einsum("ab,kab->k", level_two, self.between)
        return np.append(between, np.einsum("sab,kab->sk", level_one, self.within))


def stack_tables(
    responses: ResponseFunctions,
    fixed: np.ndarray,
    random: np.ndarray,
    table: np.ndarray,
    subpopulation: np.ndarray,
) -> list[Stack]:
    """Arrange rows, each with the codes of its table and subpopulation, into stacks."""
    m = responses.values.shape[1]
    indicators = np.eye(subpopulation.max() + 1)
    return [
        Stack(
            values=responses.values[rows].reshape(len(rows), -1),
            fixed=_for_each_function(fixed[rows], m),
            random=_for_each_function(random[rows], m),
            share=indicators[subpopulation[rows]] / responses.totals[rows][..., None],
            sampling=responses.covariance[rows],
        )
        for rows in _rows_of_stacks(table, m)
    ]


def _rows_of_stacks(table: np.ndarray, functions: int) -> Iterator[np.ndarray]:
    order, sizes = np.argsort(table, kind="stable"), np.bincount(table)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        at_once = max(1, STACK_ELEMENTS // (size * functions**2) ** 2)
        yield from np.split(rows, range(at_once, len(rows), at_once))


def _for_each_function(columns: np.ndarray, functions: int) -> np.ndarray:
    tables, rows, width = columns.shape
    copies = np.einsum("jip,ab->jiabp", columns, np.eye(functions))
    return copies.reshape(tables, rows * functions, functions * width)


def _symmetric_basis(places: Sequence[int], size: int) -> np.ndarray:
    first, second = (np.asarray(places)[index] for index in np.triu_indices(len(places)))
    basis = np.zeros((len(first), size, size))
    each, entry = np.arange(len(first)), np.where(first == second, 1, np.sqrt(0.5))
    basis[each, first, second] = basis[each, second, first] = entry
    return basis
