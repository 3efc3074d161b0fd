"""Residuals, simulated responses and the dispersion check, on an engine's frame."""

import logging
import operator
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import model_columns
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.encoding.specification import check_choice
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.engines.sources import engine_name, same_kind
from mlh_spark.errors import InputError
from mlh_spark.messages import warn
from mlh_spark.model.dispersion import (
    SUMS,
    column_sums,
    dispersion_terms,
    dispersion_test,
    dispersion_warnings,
    sampled_share,
)
from mlh_spark.model.new_responses import DISTRIBUTIONS, EFFECTS, IDENTITY, REPEAT, ResponseSampler
from mlh_spark.model.quantile_residuals import RESIDUALS, ResidualSampler, sampling_totals
from mlh_spark.model.residuals import KINDS, RowResiduals
from mlh_spark.model.scoring import Find

log = logging.getLogger(__name__)

RESIDUAL, SIMULATED = "residual", "simulated"


def residuals_frame(nodes: NodeStore, frame: Frame, kind: str, bad_rows: str) -> Frame:
    """A column `RESIDUAL`, after the rows' own columns if they are on Spark."""
    if kind not in KINDS:
        raise InputError(f"kind is one of {', '.join(KINDS)}, not {kind!r}")
    residuals = RowResiduals(nodes.fitted, frame.conventions, kind)
    names = nodes.fitted.encoding.spec.observed_names
    rows, kept = _checked(frame, names, residuals.problems, bad_rows, RESIDUAL)
    schema = pa.schema([*kept, (RESIDUAL, pa.float64())])

    def add(table: pa.Table, find: Find) -> pa.Table:
        return _extended(table, schema, [residuals(table, find)])

    return nodes.map_rows(rows, add, schema)


def simulated_frame(
    nodes: NodeStore, frame: Frame, seed: int, effects: str, bad_rows: str
) -> Frame:
    """A column `SIMULATED`, after the rows' own columns if they are on Spark."""
    if effects not in EFFECTS:
        raise InputError(f"effects is one of {', '.join(EFFECTS)}, not {effects!r}")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"--seed is a whole number from 0, not {seed!r}")
    sampler = ResponseSampler(nodes.fitted, frame.conventions, int(seed))
    rows, kept = _checked(frame, sampler.column_names, sampler.problems, bad_rows, SIMULATED)
    between = pa.schema([*kept, *DISTRIBUTIONS])
    schema = pa.schema([*kept, (SIMULATED, pa.float64())])

    def describe(table: pa.Table, find: Find | None = None) -> pa.Table:
        return _extended(table, between, sampler.distributions(table, find))

    def draw(table: pa.Table) -> pa.Table:
        return _extended(table, schema, [sampler.draw(table)])

    spec = nodes.fitted.encoding.spec
    if spec.weights is not None and not spec.is_binary:
        warn([f"each row gets one response, whatever its weight in column {spec.weights!r}"])
    new = effects == "new"
    described = rows.map(describe, between) if new else nodes.map_rows(rows, describe, between)
    return _number_repeats(described).map(draw, schema)


def as_column(frame: Frame, like: Any) -> Any:
    """The last column alone, of the kind that `like` is. On Spark it stays beside its rows."""
    if engine_name(frame) == "spark":
        return same_kind(frame, like)
    name = frame.schema.names[-1]
    if not hasattr(like, "iloc"):
        rows = same_kind(frame, like)
        return (rows.collect() if hasattr(rows, "collect") else rows)[name]  # a lazy polars frame
    return same_kind(frame, "")[name].set_axis(like.index)


def with_dispersion(nodes: NodeStore, tally: Frame) -> NodeStore:
    """A Poisson fit with its test for overdispersion, from the training rows."""
    fitted = nodes.fitted
    if fitted.family.name != "poisson" or not fitted.converged:
        return nodes
    log.info("checking the dispersion")
    _, test = dispersion_of(nodes, tally, sampled_share(fitted))
    checked = replace(
        fitted,
        warnings=[*fitted.warnings, *dispersion_warnings(fitted, test)],
        diagnostics=fitted.diagnostics | {"dispersion": test},
    )
    return NodeStore(checked, nodes.frame(), nodes.spark)


def checked_dispersion(nodes: NodeStore, frame: Frame) -> dict[str, float | None]:
    """`Model.dispersion`."""
    fitted = nodes.fitted
    if fitted.family.support not in ("count", "proportion"):
        raise InputError(
            f"only counts can be overdispersed: a {fitted.family.name} model estimates its spread"
        )
    tally = frame.tally(fitted.encoding.observed_columns(frame.schema))
    try:
        rows, test = dispersion_of(nodes, tally)
    finally:
        tally.release()
    if rows != fitted.rows:
        raise InputError(
            "the dispersion is measured on the rows that the model was fitted to, but these have "
            f"{rows:,} usable rows, not {fitted.rows:,}"
        )
    if fitted.family.support == "proportion" and not test["df"]:
        raise InputError("rows of one trial each cannot show overdispersion")
    warn([*frame.notes, *dispersion_warnings(fitted, test)])
    return test


def dispersion_of(
    nodes: NodeStore, tally: Frame, share: float = 1.0
) -> tuple[int, dict[str, float | None]]:
    """How many rows could be used, and the test on them."""
    terms = partial(dispersion_terms, nodes.fitted, tally.conventions, share)
    sums = nodes.map_rows(tally, terms, SUMS).fold(column_sums, operator.add)
    sums = np.zeros(len(SUMS)) if sums is None else sums
    return round(sums[0]), dispersion_test(nodes.fitted, sums)


def residual_sample(nodes: NodeStore, frame: Frame) -> np.ndarray:
    """(2, n) the predictions and quantile residuals of a bounded sample of the usable rows."""
    fitted, conventions = nodes.fitted, frame.conventions
    tally = frame.tally(fitted.encoding.observed_columns(frame.schema))
    try:
        totals = tally.fold(partial(sampling_totals, fitted.encoding, conventions), operator.add)
        assert totals is not None
        sampler = ResidualSampler(fitted, conventions, totals)
        table = nodes.map_rows(tally, sampler, RESIDUALS).collect(sys.maxsize)
    finally:
        tally.release()
    assert table is not None
    sample = np.array([to_numpy(column.combine_chunks()) for column in table.columns])
    return sample[:, np.lexsort(sample)]


def _checked(
    frame: Frame,
    names: Sequence[str],
    problems: Callable[[pa.Table], RowProblems],
    bad_rows: str,
    added: str,
) -> tuple[Frame, pa.Schema]:
    """Judge all rows. Gives the rows to work on, and those of their columns to hand back."""
    check_choice("bad_rows", bad_rows)
    on_spark = engine_name(frame) == "spark"
    if on_spark and added in map(str.lower, frame.schema.names):
        raise InputError(f"the data already has a column {added!r}; rename it")
    read = frame.select(model_columns(names, frame.schema))
    impossible = (read.fold(problems, RowProblems.merge) or RowProblems()).of_kind("impossible")
    impossible.check(bad_rows)
    warn([*frame.notes, *impossible.warnings()])
    return (frame, frame.schema) if on_spark else (read, pa.schema([]))


def _extended(table: pa.Table, schema: pa.Schema, added: list[pa.Array]) -> pa.Table:
    """The table's first columns, as many as the schema has room for, and the added ones."""
    columns = [*table.columns[: len(schema) - len(added)], *added]
    return pa.Table.from_arrays(columns, names=schema.names)


def _number_repeats(frame: Frame) -> Frame:
    """Add `REPEAT`, which counts from 0 among the rows of one `IDENTITY`."""
    if engine_name(frame) == "spark":
        from mlh_spark.engines.spark.numbering import number_within

        return number_within(frame, IDENTITY, REPEAT)  # type: ignore[arg-type]
    table = frame.collect(sys.maxsize)
    assert table is not None
    identity = to_numpy(table[IDENTITY].combine_chunks())
    order, repeat = np.argsort(identity, kind="stable"), np.empty(len(identity), np.int64)
    repeat[order] = np.arange(len(order)) - np.searchsorted(identity[order], identity[order])
    return LocalFrame.of(table.append_column(REPEAT, to_arrow(repeat)))
