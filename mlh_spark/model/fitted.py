"""A fitted model without its nodes: small, and the same on every engine."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlh_spark.cells.shards import Coordinates
from mlh_spark.core.families import FAMILIES, Family
from mlh_spark.encoding.frozen import Encoding


@dataclass(frozen=True)
class Fitted:
    encoding: Encoding
    method: str
    engine: str
    plan: str | None  # None on the local engine
    converged: bool
    rows: int
    nodes: list[int]  # of each level
    mean_response: float  # of one trial: the constant model
    log_likelihood: float | None
    residual_variance: float | None
    averaged: bool  # predict the posterior mean of the rate, not the rate at the posterior mode
    warnings: list[str]
    diagnostics: dict[str, Any]

    # β and φ are in the solver's coordinates; the two bases turn them into the user's units.
    fixed_basis: np.ndarray  # (p, p)
    random_basis: np.ndarray  # (q, q)
    beta: np.ndarray  # (p,)
    beta_covariance: np.ndarray  # (p, p)
    gammas: np.ndarray  # (levels, q, q) Γ
    level_covariances: np.ndarray  # (levels, q, q) Γ in the user's units

    mean_offset: float | None = None  # None in a model of format 1
    mean_precision: float = 1.0
    solver: str = "exact"
    draws: int = 0  # with several trees, the length of each node's `draws`
    shares: dict[str, list[float]] = field(default_factory=dict)  # as in `Prepared`
    shape: float | None = None  # of a family that has one

    @property
    def family(self) -> Family:
        return FAMILIES[self.encoding.family].with_shape(self.shape)

    @property
    def coordinates(self) -> Coordinates:
        trees = tuple(tree.widths for tree in self.encoding.hierarchy.trees)
        return Coordinates(trees, self.fixed_basis, self.random_basis)

    @property
    def coefficients(self) -> np.ndarray:
        return self.fixed_basis @ self.beta

    @property
    def std_errors(self) -> np.ndarray:
        return np.sqrt(((self.fixed_basis @ self.beta_covariance) * self.fixed_basis).sum(axis=1))

    @property
    def node_bytes(self) -> int:
        """About how much memory the node table takes."""
        p, q = len(self.fixed_basis), len(self.random_basis)
        each = 48 + 16 * len(self.encoding.key_columns) + 8 * q * (2 + 2 * q + p)
        return sum(self.nodes) * (each + self.encoding.crossed * q * (8 * q + 4 * self.draws))
