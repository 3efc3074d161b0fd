"""A fitted model without its nodes: small, and the same on every engine."""

from dataclasses import dataclass, fields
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
    nodes: list[int]  # of each level, from the top down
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

    @property
    def family(self) -> Family:
        return FAMILIES[self.encoding.family]

    @property
    def coordinates(self) -> Coordinates:
        widths = (0, *(level.width for level in self.encoding.levels))
        return Coordinates(widths, self.fixed_basis, self.random_basis)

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
        return sum(self.nodes) * (
            48 + 16 * len(self.encoding.key_columns) + 8 * q * (2 + 2 * q + p)
        )

    def to_json(self) -> dict[str, Any]:
        stored = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: stored[name].tolist() for name in _shapes(self.encoding)}
        return stored | arrays | {"encoding": self.encoding.to_json()}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Fitted":
        encoding = Encoding.from_json(stored["encoding"])
        arrays: dict[str, Any] = {
            name: np.array(stored[name], float).reshape(shape)
            for name, shape in _shapes(encoding).items()
        }
        return Fitted(**{**stored, **arrays, "encoding": encoding})


def _shapes(encoding: Encoding) -> dict[str, tuple[int, ...]]:
    p, q, levels = len(encoding.fixed_names), len(encoding.random_names), len(encoding.levels)
    return {
        "fixed_basis": (p, p),
        "random_basis": (q, q),
        "beta": (p,),
        "beta_covariance": (p, p),
        "gammas": (levels, q, q),
        "level_covariances": (levels, q, q),
    }
