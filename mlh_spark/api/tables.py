"""`mlh.tables`: a multilevel model for a sample of contingency tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mlh_spark.contingency.analysis import fit_rows
from mlh_spark.contingency.reading import read_tables
from mlh_spark.contingency.responses import FUNCTIONS
from mlh_spark.contingency.result import TablesFit
from mlh_spark.contingency.truncation import parse_rule
from mlh_spark.encoding.in_memory import name_list
from mlh_spark.engines.sources import ReadOptions, engine_name, open_frame
from mlh_spark.errors import InputError
from mlh_spark.messages import warn, worded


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
    """Fit a two-level model to a sample of contingency tables.

    It uses iterative generalised least squares, with a truncated SVD in the variance step.

    Parameters
    ----------
    data : path, or a pandas, polars, Arrow or Spark frame
        One row for each subpopulation of each table.
    counts : str or sequence of str
        A column of counts for each response category, the reference last.
    formula : str
        A formula with no left side and one grouping, as in `~ x + (0 + x | table)`.
    function : {"logit", "proportion"}
        The function of a row's proportions that is modelled.
    truncate : {"auto", "lcurve", "none"} or float
        The rule for cutting small singular values, or a tolerance.
    bad_rows : {"fail", "drop"}
        An impossible count raises an error, or its row is left out.
    engine : {"auto", "local", "spark"}
        Where to read, as in `fit`.
    master : str, optional
        The Spark master's URL.
    options : ReadOptions
        How to read text files.

    Returns
    -------
    TablesFit
        The fixed and random parameters, with the singular values and the rank kept.

    Raises
    ------
    InputError
        If an argument or the data is at fault, or there are too few tables.

    Examples
    --------
    >>> import mlh_spark as mlh
    >>> formula = "~ treated + (0 + treated | clinic)"
    >>> result = mlh.tables("tests/data/clinics.csv", ["better", "same"], formula)
    >>> [round(row["estimate"], 2) for row in result.fixed]
    [0.5, 1.03]
    """
    if function not in FUNCTIONS:
        raise InputError(f"--function is one of {', '.join(FUNCTIONS)}, not {function!r}")
    rule = parse_rule(truncate)
    frame = open_frame(data, engine=engine, master=master, options=options)
    rows = read_tables(frame, name_list(counts), formula, bad_rows)
    fit = fit_rows(rows, function, rule, engine_name(frame))
    warn(fit.warnings)
    return replace(fit, warnings=[worded(warning) for warning in fit.warnings])
