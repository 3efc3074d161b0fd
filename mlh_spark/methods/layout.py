"""The variance parameters θ, and how they make each level's covariance Γ.

A block of k correlated terms has a k × k covariance Θ in orthonormal coordinates, and θ lists its
k(k+1)/2 entries. Γ is linear in θ and 0 is an ordinary value, so a variance of 0 or a correlation
of ±1 is reached exactly, and only when the score points there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from mlh_spark.core.sweep import Point


class Block(NamedTuple):
    depth: int
    terms: tuple[int, ...]  # places among the q random terms
    frame: np.ndarray  # (q, k) orthonormal: the block adds frame · Θ · frame' to Γ
    root: np.ndarray  # (k, k) Θ = root · (the covariance in the user's units) · root'

    @staticmethod
    def of(depth: int, terms: Sequence[int], random_qr: np.ndarray) -> "Block":
        return Block(depth, tuple(terms), *np.linalg.qr(random_qr[:, list(terms)]))

    def part(self, terms: Sequence[int]) -> "Block":
        """The block of only some of its terms."""
        columns = (self.frame @ self.root)[:, [self.terms.index(term) for term in terms]]
        return Block(self.depth, tuple(terms), *np.linalg.qr(columns))


@dataclass(frozen=True)
class Layout:
    levels: int
    terms: int  # q
    blocks: tuple[Block, ...]  # from the top down

    def __len__(self) -> int:
        return sum(len(units(len(block.terms))) for block in self.blocks)

    def spans(self) -> Iterator[tuple[Block, slice]]:
        """Each block with its entries of θ."""
        start = 0
        for block in self.blocks:
            count = len(units(len(block.terms)))
            yield block, slice(start, start + count)
            start += count

    def with_dispersion(self) -> "Layout":
        """For a search only: one more variance after θ, which is a family's 1 / shape."""
        return replace(self, blocks=(*self.blocks, self.blocks[-1]._replace(terms=(0,))))

    def without(self, dropped: Sequence[Block]) -> "Layout":
        names = {block[:2] for block in dropped}
        return Layout(self.levels, self.terms, tuple(b for b in self.blocks if b[:2] not in names))

    @cached_property
    def bases(self) -> list[np.ndarray]:
        bases = [np.zeros((0, self.terms, self.terms))] * (self.levels + 1)
        for block in self.blocks:
            basis = block.frame @ units(len(block.terms)) @ block.frame.T
            bases[block.depth] = np.concatenate([bases[block.depth], basis])
        return bases

    def gammas(self, theta: np.ndarray) -> list[np.ndarray]:
        """Γ of each depth in the solver's coordinates, the root's first."""
        parts = np.split(theta, np.cumsum([len(basis) for basis in self.bases[:-1]]))
        return [np.einsum("a,aij->ij", *pair) for pair in zip(parts, self.bases, strict=True)]

    def point(self, beta: np.ndarray, theta: np.ndarray, all_columns: bool = False) -> Point:
        return Point(beta, self.gammas(theta), self.bases, all_columns)

    def matrices(self, theta: np.ndarray) -> list[np.ndarray]:
        """Θ of each block."""
        return [unpack(theta[span], len(block.terms)) for block, span in self.spans()]

    def theta(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.einsum("aij,ij->a", units(len(m)), m) for m in matrices])

    def uniform(self, variance: float) -> np.ndarray:
        """The θ at which every term adds this much variance to the linear predictor."""
        return self.theta([variance * np.eye(len(block.terms)) for block in self.blocks])

    def project(self, theta: np.ndarray) -> np.ndarray:
        """The nearest θ whose blocks are all positive semi-definite."""
        if len(theta) == len(self.blocks):
            return np.maximum(theta, 0)
        spectra = map(np.linalg.eigh, self.matrices(theta))
        return self.theta([(axes * np.maximum(values, 0)) @ axes.T for values, axes in spectra])

    def interior(self, theta: np.ndarray) -> np.ndarray:
        """(r, d) directions in which θ can move either way without changing a block's rank."""
        directions = []
        for (block, span), matrix in zip(self.spans(), self.matrices(theta), strict=True):
            axes = spanned(matrix).T
            for i, j in zip(*np.triu_indices(len(axes)), strict=True):
                axis = axes[i] + axes[j]
                directions.append(np.zeros(len(theta)))
                directions[-1][span] = axis @ units(len(block.terms)) @ axis
        return np.reshape(directions, (len(directions), len(theta)))

    def to_user(self, theta: np.ndarray) -> np.ndarray:
        """(levels, q, q) each level's covariance in the user's units."""
        covariances = np.zeros((self.levels, self.terms, self.terms))
        for block, matrix in zip(self.blocks, self.matrices(theta), strict=True):
            back = np.linalg.inv(block.root)
            covariances[block.depth - 1][np.ix_(block.terms, block.terms)] = back @ matrix @ back.T
        return covariances

    def from_user(self, covariances: np.ndarray) -> np.ndarray:
        parts = (covariances[b.depth - 1][np.ix_(b.terms, b.terms)] for b in self.blocks)
        return self.theta([b.root @ m @ b.root.T for b, m in zip(self.blocks, parts, strict=True)])


@cache
def units(size: int) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices of this size."""
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    place = np.arange(len(rows))
    basis[place, rows, columns] = basis[place, columns, rows] = np.where(
        rows == columns, 1, 0.5**0.5
    )
    return basis


def unpack(entries: np.ndarray, size: int) -> np.ndarray:
    return np.einsum("a,aij->ij", entries, units(size))


def spanned(matrix: np.ndarray) -> np.ndarray:
    """The axes along which a covariance is more than rounding."""
    values, axes = np.linalg.eigh(matrix)
    return axes[:, values > 1e-11 * values[-1]]
