"""Fixed-effect columns in which a factor with many categories stays as codes.

Its indicator columns are never made: a product with them is a look-up, or a sum by code.
"""

from dataclasses import dataclass

import numpy as np

NO_COLUMN = -1  # the code of a category without a column, such as the reference


@dataclass(frozen=True)
class CodedMatrix:
    """The (u, p) matrix [dense, indicators] @ basis. It multiplies as an array does."""

    dense: np.ndarray  # (u, k)
    codes: np.ndarray  # (factors, u) int32: the column, from k on, in which each factor has its 1
    basis: np.ndarray  # (columns of [dense, indicators], p)

    __array_ufunc__ = None  # so that `array @ self` comes to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.basis.shape[1]

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        """Some rows, as an array."""
        return _product(self.dense[rows], self.codes[:, rows], self.basis)

    def __matmul__(self, right: np.ndarray) -> np.ndarray:
        return _product(self.dense, self.codes, self.basis @ right)

    def __rmatmul__(self, vector: np.ndarray) -> np.ndarray:
        return self._column_sums(vector) @ self.basis

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """X' diag(weight) X."""
        count, width = self.dense.shape[1], len(self.basis)
        gram = np.zeros((width + 1, width + 1))  # the last row and column take NO_COLUMN's sums
        for place, column in enumerate(self.dense.T):
            gram[place, :width] = gram[:width, place] = self._column_sums(weight * column)
        places = self.codes % (width + 1)
        for first in places:
            for second in places:
                pairs = np.bincount(first * (width + 1) + second, weight, gram.size)
                gram[count:, count:] += pairs.reshape(gram.shape)[count:, count:]
        return self.basis.T @ gram[:width, :width] @ self.basis

    def group_sums(
        self, group: np.ndarray, count: int, rows: np.ndarray, weight: np.ndarray
    ) -> np.ndarray:
        """(p, count) Σ weight · self[rows], within each of `count` groups."""
        width = len(self.basis)
        sums = np.zeros((width + 1, count))
        for codes in self.codes:
            np.add.at(sums.ravel(), codes.take(rows).astype(np.intp) * count + group, weight)
        for place, column in enumerate(self.dense.T):
            sums[place] = np.bincount(group, weight * column.take(rows), count)
        return self.basis.T @ sums[:width]

    def reach(self) -> np.ndarray:
        """(p,) a close upper bound of each column's largest absolute value."""
        count, sizes = self.dense.shape[1], np.abs(self.basis)
        reach = np.abs(self.dense).max(axis=0, initial=0) @ sizes[:count]
        return reach + len(self.codes) * sizes[count:].max(axis=0)

    def _column_sums(self, weight: np.ndarray) -> np.ndarray:
        """weight @ [dense, indicators]."""
        sums = np.zeros(len(self.basis))
        sums[: self.dense.shape[1]] = weight @ self.dense
        for codes in self.codes:
            sums += np.bincount(codes - NO_COLUMN, weight, len(sums) + 1)[1:]
        return sums


def _product(dense: np.ndarray, codes: np.ndarray, right: np.ndarray) -> np.ndarray:
    """[dense, indicators] @ right."""
    result = dense @ right[: dense.shape[-1]]
    padded = np.concatenate([right, np.zeros_like(right[:1])])
    for factor in codes:
        result += padded.take(factor, axis=0)
    return result
