"""New responses for the same cells, drawn from a fitted model.

A node's draw is keyed by its path, and a cell's by its path and covariates. So a replicate is the
same on every engine and plan, however the cells are divided among tasks.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlh_spark.cells.cells import Cells, Sums
from mlh_spark.cells.sampling import cell_keys, whole_numbers
from mlh_spark.cells.shards import Coordinates
from mlh_spark.core.draws import Purpose, random_hashes, uniforms
from mlh_spark.core.families import Family
from mlh_spark.core.families.gaussian import weighted_rows
from mlh_spark.methods.problem import Problem
from mlh_spark.methods.row_draws import draw_rows


@dataclass(frozen=True)
class Simulation:
    """A pure function from cells to one replicate's cells."""

    family: Family
    coordinates: Coordinates
    beta: np.ndarray
    roots: list[np.ndarray]  # (q, q) the symmetric square root of each level's Γ
    residual_variance: float
    seed: int
    number: int = 0

    @staticmethod
    def at(problem: Problem, x: np.ndarray, residual_variance: float = 1.0) -> "Simulation":
        """x is β, then θ on the link's own scale."""
        beta, theta = np.split(x, [len(problem.flat)])
        spectra = map(np.linalg.eigh, problem.layout.gammas(theta)[1:])
        roots = [(axes * np.sqrt(np.maximum(values, 0))) @ axes.T for values, axes in spectra]
        coordinates, seed = problem.forest.coordinates, problem.options.seed
        return Simulation(problem.family, coordinates, beta, roots, residual_variance, seed)

    def __call__(self, cells: Cells) -> Cells:
        from scipy.special import gammaincinv

        size, scatter = cells.sums.size, cells.sums.scatter
        if cells.gaussian:
            rows = whole_numbers(weighted_rows(cells.sums.constant), "simulated")
        else:
            size = whole_numbers(size, "simulated")
        mean, keys = self.family.mean(self._predictor(cells)), cell_keys(cells)
        if self.family.shape is not None:
            return self._row_by_row(cells, mean, size, keys)
        chance = uniforms(keys, self.seed, Purpose.RESPONSE, self.number, 0)
        total = self.family.quantile(chance, mean, size, self.residual_variance)
        if cells.gaussian:
            chance = uniforms(keys, self.seed, Purpose.RESPONSE, self.number, 1)
            chi_square = np.where(rows > 1, 2 * gammaincinv((rows - 1) / 2, chance), 0)
            scatter = self.residual_variance * chi_square
        return replace(cells, sums=cells.sums._replace(total=total, scatter=scatter))

    def _row_by_row(
        self, cells: Cells, mean: np.ndarray, size: np.ndarray, keys: np.ndarray
    ) -> Cells:
        """A shape shows in how the rows of one cell differ, so their total is not enough."""
        keys = random_hashes(keys, self.seed, Purpose.RESPONSE, self.number, 0)
        cell, response, count = draw_rows(self.family, mean, size, keys)
        constant = self.family.log_constant(response, np.ones(len(cell)))
        rows = (cells.sums.rows / size)[cell] * count
        sums = Sums(rows, count, count * response, 0 * count, count * constant)
        return Cells.merge([replace(cells.take(cell), sums=sums), cells.take(slice(0, 0))])

    def _predictor(self, cells: Cells) -> np.ndarray:
        from scipy.special import ndtri

        paths, (fixed, random, offset) = cells.paths, cells.patterns
        predictor = (self.coordinates.columns(fixed) @ self.beta + offset)[cells.pattern]
        for depth, root in enumerate(self.roots, 1):
            width = self.coordinates.widths[depth]
            new = paths.differs(width)
            nodes, node = paths.take(np.flatnonzero(new)), np.cumsum(new) - 1
            keys = nodes.hashes(width)
            for term, loading in enumerate((random @ self.coordinates.random @ root).T):
                deviate = ndtri(uniforms(keys, self.seed, Purpose.EFFECT, self.number, depth, term))
                predictor += loading[cells.pattern] * (deviate * (nodes.depth >= depth))[node]
        return predictor
