"""`mlh.tables`: a multilevel model for a sample of contingency tables."""

from collections.abc import Sequence
from typing import Any

from mlh_spark.contingency.analysis import fit_rows
from mlh_spark.contingency.reading import read_tables
from mlh_spark.contingency.responses import FUNCTIONS
from mlh_spark.contingency.result import TablesFit
from mlh_spark.contingency.truncation import parse_rule
from mlh_spark.encoding.in_memory import name_list
from mlh_spark.engines.sources import ReadOptions, engine_name, open_frame
from mlh_spark.errors import InputError


def tables(
    data: Any,
    counts: str | Sequence[str],
    formula: str,
    *,
    function: str = "logit",
    truncate: str | float = "auto",
    bad_rows: str = "fail",
    engine: str = "auto",
    master: str | None = None,
    options: ReadOptions = ReadOptions(),
) -> TablesFit:
    """Fit by iterative generalised least squares, with a truncated SVD in the variance step.

    `data` is a path, or a pandas, Arrow or Spark frame, with one row for each subpopulation of
    each table. `counts` names a column for each response category, the reference last. `formula`
    has no left side, as in `~ x + (0 + x | table)`. `function` is `logit` or `proportion`, and
    `truncate` is `auto`, `lcurve`, `none` or a tolerance. `options` says how to read text files,
    and the rest are the flags of `mlh tables`.
    """
    if function not in FUNCTIONS:
        raise InputError(f"--function is one of {', '.join(FUNCTIONS)}, not {function!r}")
    rule = parse_rule(truncate)
    frame = open_frame(data, engine=engine, master=master, options=options)
    rows = read_tables(frame, name_list(counts), formula, bad_rows)
    return fit_rows(rows, function, rule, engine_name(frame))
