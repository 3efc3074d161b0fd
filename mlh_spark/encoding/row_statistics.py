"""The second pass over the data: mergeable totals of the usable rows."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.qr_factors import merge_qr_factors
from mlh_spark.encoding.design_roots import design_root, packed_root
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.keys import count_coarse, path_depths, path_sketch
from mlh_spark.encoding.offsets import OffsetSums
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.encoding.weights import WeightSums
from mlh_spark.formula.design import INTERCEPT, DesignColumn
from mlh_spark.formula.terms import Variable
from mlh_spark.io.options import Conventions


@dataclass(frozen=True)
class ResponseMoments:
    """Weighted moments, merged without cancellation (Chan, Golub and LeVeque)."""

    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0  # about the mean
    low: float = np.inf
    high: float = -np.inf

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "ResponseMoments":
        if not len(values):
            return cls()
        weight = float(weights.sum())
        mean = float(np.einsum("i,i", weights, values)) / weight
        centred = values - mean
        squares = float(np.einsum("i,i,i", weights, centred, centred))
        return cls(weight, mean, squares, float(values.min()), float(values.max()))

    def merge(self, other: "ResponseMoments") -> "ResponseMoments":
        weight, step = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight if weight else 0.0
        squares = self.squares + other.squares + step * step * share * self.weight
        low, high = min(self.low, other.low), max(self.high, other.high)
        return ResponseMoments(weight, self.mean + share * step, squares, low, high)


@dataclass(frozen=True)
class RowStatistics:
    """What `prepare` needs of the rows. Its size is bounded by the design's."""

    problems: RowProblems
    input_rows: int
    rows: int
    weight: float  # of those rows
    grouped: bool  # whether any of them has several trials
    patterns: int  # a pattern counts once for each table that has it
    depth: np.ndarray  # (trees,) of the longest path
    paths: list[np.ndarray]  # with several trees, a sketch of each one's distinct paths
    response: ResponseMoments  # per trial, weighted by weight × trials, or weight × precision
    weights: WeightSums
    offsets: OffsetSums
    category_weights: dict[Variable, np.ndarray]  # Σ weight × trials of each category
    qr_factors: list[np.ndarray]  # of the fixed, the random and the plain columns

    def merge(self, other: "RowStatistics") -> "RowStatistics":
        return RowStatistics(
            problems=self.problems.merge(other.problems),
            input_rows=self.input_rows + other.input_rows,
            rows=self.rows + other.rows,
            weight=self.weight + other.weight,
            grouped=self.grouped or other.grouped,
            patterns=self.patterns + other.patterns,
            depth=np.maximum(self.depth, other.depth),
            paths=list(map(np.minimum, self.paths, other.paths)),
            response=self.response.merge(other.response),
            weights=self.weights.merge(other.weights),
            offsets=self.offsets.merge(other.offsets),
            category_weights={
                variable: weights + other.category_weights[variable]
                for variable, weights in self.category_weights.items()
            },
            qr_factors=list(map(merge_qr_factors, self.qr_factors, other.qr_factors)),
        )


def plain_variables(encoding: Encoding) -> list[Variable]:
    """The numeric variables. With an intercept before them, they are the plain columns."""
    return [v for v in encoding.spec.parsed.variables if v not in encoding.factors]


def row_statistics(encoding: Encoding, conventions: Conventions, table: pa.Table) -> RowStatistics:
    validator, keys, patterns, responses = encoding.read(table, conventions)
    rows = slice(None) if validator.usable.all() else validator.usable
    trees = encoding.hierarchy.trees
    depth = [path_depths(validator, keys, tree)[rows].max(initial=0) for tree in trees]
    for tree in trees if encoding.spec.coarse == "keep" else ():
        count_coarse(validator, keys, tree)
    response, trials, weight = (values[rows] for values in responses)
    mass = weight
    if encoding.family == "binomial":
        response, mass = response / trials, weight * trials
    elif validator.precision is not None:
        mass = weight * validator.precision[rows]
    patterns = patterns.of_rows(validator.usable)
    size, offsets = np.bincount(patterns.index, mass, len(patterns)), OffsetSums()
    if encoding.spec.parsed.offsets:
        events = np.bincount(patterns.index, mass * response, len(patterns))
        offsets = OffsetSums.of(patterns.offset, size, events)
    counted = size  # without the precisions
    if validator.precision is not None:
        counted = np.bincount(patterns.index, weight, len(patterns))
    plain = [DesignColumn(v.name, frozenset([(v, None)])) for v in plain_variables(encoding)]
    others = encoding.hierarchy.columns, [INTERCEPT, *plain]
    roots = [design_root(columns, patterns, size) for columns in others]
    return RowStatistics(
        problems=validator.problems,
        input_rows=int(validator.count.sum()),
        rows=int(validator.count[rows].sum()),
        weight=float(weight.sum()),
        grouped=bool(trials.max(initial=1) > 1),
        patterns=len(patterns),
        depth=np.array(depth),
        paths=[path_sketch(keys, tree, rows) for tree in trees if encoding.crossed],
        response=ResponseMoments.of(response, mass),
        weights=WeightSums.of(validator),
        offsets=offsets,
        category_weights={
            variable: np.bincount(patterns.values[variable], counted, len(factor.labels))
            for variable, factor in encoding.factors.items()
        },
        qr_factors=[packed_root(encoding.packing, patterns, size), *roots],
    )
