"""The best candidates of each group, on either engine."""

import sys
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.encoding.durations import unit_warnings
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import source_columns
from mlh_spark.encoding.overrides import with_values
from mlh_spark.encoding.returned_columns import ReturnedColumns
from mlh_spark.engines.local.frame import LocalFrame
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.errors import InputError
from mlh_spark.model.checking import row_problems
from mlh_spark.model.predictions import Predictor, ScoringOptions
from mlh_spark.model.ranking import ORDERS, PLACE, Ranker, best_rows

MAX_TOP = 2**31 - 1


def rank_frame(
    nodes: NodeStore,
    frame: Frame,
    per: Sequence[str],
    top: int,
    *,
    values: Mapping[str, Any] | None,
    by: str,
    seed: int,
    options: ScoringOptions,
    as_text: bool = False,
) -> tuple[Frame, list[str]]:
    """The ranking, and warnings about the rows that have no place in it.

    With `as_text` the numbers of a text file stay text.
    """
    _check_request(per, top, by, seed)
    encoding = nodes.fitted.encoding
    frame = with_values(frame, encoding, values)
    predictor = Predictor(nodes.fitted, frame.conventions, options)
    per, top, rank = (
        source_columns(per, frame.schema),
        min(int(top), MAX_TOP),
        f"{options.prefix}rank",
    )
    ranker = Ranker(predictor, tuple(per), top, by, int(seed))
    schema = ranker.schema(frame.schema)
    if rank.lower() in map(str.lower, frame.schema.names):
        raise InputError(
            f"the data already has a column {rank!r}; rename it, or give the new columns a "
            "prefix with --prefix"
        )

    problems = row_problems(predictor, frame)
    problems.check(options.bad_rows)
    warnings = [*frame.notes, *problems.warnings()]
    warnings += unit_warnings(encoding.spec.predictor_names, frame.schema, encoding.durations)
    shortlist = nodes.map_rows(frame, ranker, schema)
    groups, shown = ranker.groups(frame.schema), [*predictor.schema(frame.schema).names, rank]
    if isinstance(shortlist, LocalFrame):
        best: Frame = _best_here(shortlist, groups, top, rank)
    else:
        from mlh_spark.engines.spark.ranking import best_on_spark

        best = best_on_spark(shortlist, groups, top, rank)  # type: ignore[arg-type]
    best = best.select(shown)
    returned = ReturnedColumns.of(encoding, frame, as_text=as_text).checked(frame)
    if returned.changes_anything:
        best = best.map(returned, returned.schema(best.schema))
    return best, warnings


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
