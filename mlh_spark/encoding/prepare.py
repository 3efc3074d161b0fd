"""From a tally of raw columns to a frozen encoding, with all that rows can tell before a fit.

It takes two passes as a rule: `inspection` and `totals`. Each returns results of bounded size.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.label_hashes import distinct_count
from mlh_spark.core.families import FAMILIES
from mlh_spark.encoding.curve_constants import freeze_curves
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding, model_columns
from mlh_spark.encoding.nesting import split_into_trees
from mlh_spark.encoding.offsets import check_offset
from mlh_spark.encoding.profiling import arrange, first_encoding
from mlh_spark.encoding.redundancy import reduce_design
from mlh_spark.encoding.row_statistics import RowStatistics, row_statistics
from mlh_spark.encoding.specification import Specification
from mlh_spark.encoding.validator import subject
from mlh_spark.encoding.weights import check_weights
from mlh_spark.errors import InputError
from mlh_spark.formula.hierarchy import Trees

__all__ = ["Encoding", "Prepared", "Specification", "needed_columns", "prepare"]


@dataclass(frozen=True)
class Prepared:
    """An encoding and the totals of the rows that it can use. W is the cells' size."""

    encoding: Encoding
    rows: int  # input rows used
    patterns: int  # at least the number of distinct covariate patterns; for planning only
    warnings: list[str]
    response_mean: float  # of one trial
    shares: dict[str, list[float]]  # of the rows, for each category; by the factor's text
    fixed_qr: np.ndarray  # (p, p) upper triangular R with R'R = X'WX / ΣW; positive diagonal
    random_qr: np.ndarray  # (q, q) likewise; a zero row where levels' terms are collinear
    response_sd: float = 0.0
    sample_size: float = 0.0  # the rows by their weights, unless those are proportions' trials
    offset_mean: float = 0.0
    log_precision: float = 0.0  # Σ weight · log precision
    leaves: tuple[int, ...] = ()  # with several trees, about how many distinct paths each has

    @property
    def main_tree(self) -> int:
        """The tree with the most leaves, by which the cells are sorted and partitioned."""
        return int(np.argmax(self.leaves or [0]))


def needed_columns(spec: Specification, schema: pa.Schema) -> list[str]:
    """The source's columns that `prepare` needs in its tally."""
    spec.check()
    return model_columns(spec.for_columns(schema.names).observed_names, schema)


def prepare(tally: Frame, spec: Specification, trees: Trees | None = None) -> Prepared:
    """Apply the input rules to all rows, and freeze how the formula encodes them.

    `trees` keeps an earlier split of the same groupings, whatever these rows would suggest.
    """
    needed_columns(spec, tally.schema)
    encoding, warnings = first_encoding(tally, spec)
    encoding = freeze_curves(tally, encoding)
    encoding = replace(encoding, trees=trees or split_into_trees(tally, encoding))
    totals = _totals(tally, encoding)
    _check_rows(encoding, totals)
    if not all(weights.all() for weights in totals.category_weights.values()):
        encoding = _without_unused_categories(encoding, totals, tally.conventions.decimal)
        totals = _totals(tally, encoding)
    reduced = reduce_design(encoding, totals)
    warnings += check_weights(spec, totals.weights, totals.rows, len(reduced.fixed_qr))
    warnings += check_offset(spec, totals.offsets, FAMILIES[spec.family].link_name)
    return Prepared(
        encoding=reduced.encoding,
        rows=totals.rows,
        patterns=totals.patterns,
        warnings=list(dict.fromkeys(warnings + totals.problems.warnings() + reduced.warnings)),
        response_mean=totals.response.mean,
        shares={
            variable.text: (weights / weights.sum()).tolist()
            for variable, weights in totals.category_weights.items()
        },
        response_sd=(totals.response.squares / totals.response.weight) ** 0.5,
        sample_size=totals.rows if spec.is_binary and totals.grouped else totals.weight,
        fixed_qr=reduced.fixed_qr,
        random_qr=reduced.random_qr,
        offset_mean=totals.offsets.total / totals.response.weight,
        log_precision=totals.weights.log_precision,
        leaves=tuple(map(distinct_count, totals.paths)),
    )


def _totals(tally: Frame, encoding: Encoding) -> RowStatistics:
    totals = tally.fold(partial(row_statistics, encoding, tally.conventions), RowStatistics.merge)
    if totals is None or not totals.input_rows:
        raise InputError("the table is empty: it has no rows")
    return totals


def _check_rows(encoding: Encoding, totals: RowStatistics) -> None:
    spec = encoding.spec
    totals.problems.check(spec.bad_rows)
    if not totals.rows:
        reasons = totals.problems.warnings(outcome="") or [f"column {spec.weights!r} is always 0"]
        raise InputError(f"no row can be used: {'; '.join(reasons)}")
    for tree, depth in zip(encoding.hierarchy.trees, totals.depth, strict=True):
        if depth < len(tree.levels):
            raise InputError(
                f"no row's path reaches level {tree.levels[depth].name!r}: "
                "it is missing wherever the levels above it are known"
            )
    value, name = totals.response.low, subject(spec.parsed.response[0])
    if value < totals.response.high:
        return
    if value == 0 and spec.family != "gaussian":
        raise InputError(f"{name} is constant: there is no event at all, so nothing can be fitted")
    if value == 1 and spec.family == "binomial":
        raise InputError(f"{name} is constant: every trial is a success, so nothing can be fitted")
    if not (FAMILIES[spec.family].link_name == "log" and spec.parsed.offsets):  # unequal rates
        raise InputError(f"{name} is constant ({value:g}), so nothing can be fitted")


def _without_unused_categories(encoding: Encoding, totals: RowStatistics, decimal: str) -> Encoding:
    """Forget the categories that occur only in rows that were left out."""
    factors = {
        variable: arrange(
            variable,
            list(compress(factor.labels, totals.category_weights[variable])),
            factor.numeric,
            decimal,
        )
        for variable, factor in encoding.factors.items()
    }
    return replace(encoding, factors=factors)
