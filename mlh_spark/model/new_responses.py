"""New responses for the rows of one Arrow table, drawn from a fitted model.

A node's effect is keyed by its path. A row's noise is keyed by what the model reads in it, and by
its number among the rows that are equal in that. So the draws do not depend on the engine.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.cells.paths import Paths
from mlh_spark.core.draws import Purpose, uniforms
from mlh_spark.core.hashing import hash_rows, mix
from mlh_spark.encoding.observations import Design
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.encoding.responses import read_trials
from mlh_spark.encoding.validator import RowValidator
from mlh_spark.io.options import Conventions
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.row_hashes import design_hashes
from mlh_spark.model.scoring import Find, Forecast, solver_columns

EFFECTS = ("new", "fitted")
IDENTITY, MEAN, SIZE, REPEAT = (f"__mlh_{name}" for name in ("identity", "mean", "size", "repeat"))
DISTRIBUTIONS = pa.schema([(IDENTITY, pa.int64()), (MEAN, pa.float64()), (SIZE, pa.float64())])


class _Sizes(NamedTuple):
    validator: RowValidator
    values: np.ndarray


@dataclass(frozen=True)
class ResponseSampler:
    fitted: Fitted
    conventions: Conventions
    seed: int

    @property
    def column_names(self) -> list[str]:
        """What is read of a row. The response is not, unless it holds the trials."""
        spec = self.fitted.encoding.spec
        counted = spec.parsed.response_columns if len(spec.parsed.response) > 1 else ()
        return [*spec.predictor_names, *counted, *filter(None, [spec.trials, self._averaged])]

    def problems(self, table: pa.Table) -> RowProblems:
        predictors = self.fitted.encoding.predictors(table, self.conventions, "drop")
        return predictors.problems.merge(self._sizes(table).validator.problems)

    def distributions(self, table: pa.Table, find: Find | None = None) -> list[pa.Array]:
        """The columns of `DISTRIBUTIONS`: at the nodes' estimates, or else at new effects."""
        rows = self.fitted.encoding.predictors(table, self.conventions, "drop")
        design, (validator, size) = rows.design, self._sizes(table)
        if find is None:
            mean = self.fitted.family.mean(self._new_predictor(design))
        else:
            mean = Forecast.of(self.fitted, design, find(design)).prediction()
        usable = rows.usable & validator.usable
        size = np.where(usable, size, 0)
        identity = mix(design_hashes(design) ^ hash_rows(size[:, None]))
        return [to_arrow(identity.view(np.int64)), to_arrow(mean, usable), to_arrow(size)]

    def draw(self, table: pa.Table) -> pa.Array:
        """From the columns of `DISTRIBUTIONS` and `REPEAT`."""
        identity, mean, size, repeat = (
            to_numpy(table[name].combine_chunks()) for name in (*DISTRIBUTIONS.names, REPEAT)
        )
        usable, responses = size > 0, np.zeros(len(size))
        keys = mix(identity.view(np.uint64)) + repeat.astype(np.uint64)
        chance = uniforms(keys[usable], self.seed, Purpose.RESPONSE)
        variance = self.fitted.residual_variance or 1.0
        responses[usable] = self.fitted.family.quantile(
            chance, mean[usable], size[usable], variance
        )
        if self._averaged is not None:
            responses[usable] /= size[usable]
        return to_arrow(responses, usable)

    @property
    def _averaged(self) -> str | None:
        """The column that says of how many draws a row's response is the mean, if there is one."""
        spec = self.fitted.encoding.spec
        return spec.weights if spec.is_binary else spec.precision

    def _sizes(self, table: pa.Table) -> _Sizes:
        spec, validator = self.fitted.encoding.spec, RowValidator(table, self.conventions, None)
        if spec.precision is not None:
            validator.read_precision(spec.precision)
        size = read_trials(validator, spec) if validator.precision is None else validator.precision
        return _Sizes(validator, size)

    def _new_predictor(self, design: Design) -> np.ndarray:
        from scipy.special import ndtri

        fitted, pattern = self.fitted, design.pattern
        predictor = (solver_columns(fitted, design) @ fitted.beta + design.offset)[pattern]
        random = design.random @ fitted.random_basis
        trees = zip(fitted.encoding.hierarchy.trees, design.keys, design.depth, strict=True)
        for tree, keys, named in trees:
            paths = Paths.of(keys, named)
            for depth, level in enumerate(tree.levels, 1):
                number, nodes = tree.first_level + depth, paths.hashes(level.width)
                values, axes = np.linalg.eigh(fitted.gammas[number - 1])
                root = (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
                for term, loading in enumerate((random @ root).T):
                    deviate = ndtri(uniforms(nodes, self.seed, Purpose.EFFECT, number, term))
                    predictor += loading[pattern] * deviate * (named >= depth)
        return predictor
