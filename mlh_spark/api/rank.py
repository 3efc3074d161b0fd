"""The best candidates of each group, on either engine."""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import Any

import pyarrow as pa

from mlh_spark.arrays.buffers import strings, to_arrow
from mlh_spark.encoding.columns import find_column, listing
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding, source_columns
from mlh_spark.encoding.specification import check_choice
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.errors import InputError
from mlh_spark.model.checking import row_problems
from mlh_spark.model.predictions import Predictor
from mlh_spark.model.ranking import ORDERS, PLACE, Ranker, best_rows

MAX_TOP = 2**31 - 1


def rank_frame(
    nodes: NodeStore,
    frame: Frame,
    per: Sequence[str],
    top: int,
    *,
    values: Mapping[str, Any],
    by: str,
    seed: int,
    bad_rows: str,
    prefix: str,
) -> tuple[Frame, list[str]]:
    """The ranking, and warnings about the rows that have no place in it."""
    _check_request(per, top, by, seed)
    check_choice("bad_rows", bad_rows)
    if values:
        frame = _with_values(frame, nodes.fitted.encoding, values)
    predictor = Predictor(nodes.fitted, frame.conventions, bad_rows, prefix)
    per, top, rank = source_columns(per, frame.schema), min(int(top), MAX_TOP), f"{prefix}rank"
    ranker = Ranker(predictor, tuple(per), top, by, int(seed))
    schema = ranker.schema(frame.schema)
    if rank.lower() in map(str.lower, frame.schema.names):
        raise InputError(
            f"the data already has a column {rank!r}; rename it, or give the new columns a "
            "prefix with --prefix"
        )

    problems = row_problems(nodes.fitted, frame)
    problems.check(bad_rows)
    shortlist = nodes.map_rows(frame, ranker, schema)
    groups, shown = ranker.groups(frame.schema), [*predictor.schema(frame.schema).names, rank]
    if isinstance(shortlist, LocalFrame):
        return _best_here(shortlist, groups, top, rank).select(shown), problems.warnings()

    from mlh_spark.engines.spark.ranking import best_on_spark

    best = best_on_spark(shortlist, groups, top, rank)  # type: ignore[arg-type]
    return best.select(shown), problems.warnings()


def _check_request(per: Sequence[str], top: int, by: str, seed: int) -> None:
    if not per or not all(isinstance(name, str) and name for name in per):
        raise InputError(f"--per takes the names of one or more columns, not {list(per)!r}")
    if not isinstance(top, Integral) or top < 1:
        raise InputError(f"--top is a whole number of at least 1, not {top!r}")
    if by not in ORDERS:
        raise InputError(f"--by is one of {', '.join(ORDERS)}, not {by!r}")
    if not isinstance(seed, Integral):
        raise InputError(f"--seed is a whole number, not {seed!r}")


def _best_here(shortlist: LocalFrame, per: Sequence[str], top: int, rank: str) -> LocalFrame:
    best, ranks = best_rows(shortlist.collect(sys.maxsize), per, top)
    best = best.drop_columns([PLACE]).append_column(rank, to_arrow(ranks))
    ranked = LocalFrame.of(best, shortlist.conventions)
    ranked.inputs = shortlist.inputs
    return ranked


def _with_values(frame: Frame, encoding: Encoding, values: Mapping[str, Any]) -> Frame:
    """Put one value throughout each of some columns, adding those that the frame lacks."""
    types, constants = {field.name: field.type for field in frame.schema}, {}
    for wanted, value in values.items():
        try:
            name = find_column(encoding.spec.predictor_names, wanted)
        except InputError:
            reads = listing(encoding.spec.predictor_names)
            raise InputError(f"--set names {wanted!r}, but the model reads only {reads}") from None
        with suppress(InputError):
            name = find_column(frame.schema.names, name)
        constants[name] = _constant(name, value, types.get(name))
        types[name] = constants[name].type
    return frame.map(partial(_set_columns, constants), pa.schema(types))


def _constant(name: str, value: Any, kind: pa.DataType | None) -> pa.Array:
    """The value as an array of one. Text takes the column's type if it can be read as that."""
    if value is None or value == "":
        raise InputError(f"--set gives no value for {name!r}")
    if not isinstance(value, str):
        return pa.array([value])
    with suppress(pa.ArrowException):
        return strings([value]).cast(kind or pa.string())
    return strings([value])


def _set_columns(constants: Mapping[str, pa.Array], table: pa.Table) -> pa.Table:
    columns = dict(zip(table.column_names, table.columns, strict=True))
    columns |= {name: pa.repeat(value[0], len(table)) for name, value in constants.items()}
    return pa.Table.from_arrays(list(columns.values()), names=list(columns))
