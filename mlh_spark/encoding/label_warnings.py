"""Warnings about columns of labels that may not be read as their user expects."""

import json

from mlh_spark.arrays.buffers import strings
from mlh_spark.encoding.column_profile import ColumnProfile
from mlh_spark.encoding.columns import listing
from mlh_spark.encoding.covariates import UNSEEN, Factor
from mlh_spark.encoding.values import matches, read_labels
from mlh_spark.formula.syntax import Name, render
from mlh_spark.formula.terms import Variable
from mlh_spark.io.options import Conventions

_DATE = r"^\d{4}-\d\d-\d\d"


def factor_warnings(
    variable: Variable, factor: Factor, profile: ColumnProfile, order: tuple[str, ...] | None
) -> list[str]:
    """`order` is None unless the column's type is categorical, and empty unless that is ordered."""
    if variable.categorical or order is not None:
        return _order_warning(variable, factor, order) + blank_warning(variable.name, profile)
    return _category_warning(variable, profile) + blank_warning(variable.name, profile)


def blank_warning(name: str, profile: ColumnProfile) -> list[str]:
    """Say so where a label that may mean missing is a label like any other."""
    doubtful = profile.blanks + profile.text if profile.is_numeric_with_gaps else profile.blanks
    blanks, rows = sorted(doubtful.labels or ()), doubtful.rows
    if not blanks or not profile.text.rows:
        return []
    example = blanks[0] if blanks[0].isalnum() else repr(blanks[0])
    return [
        f"column {name!r} is text, so {listing(blanks, 3)} in {rows:,} row{'s' * (rows != 1)} "
        f"is read as a label (if it means missing, use --na {example})"
    ]


def _order_warning(variable: Variable, factor: Factor, order: tuple[str, ...] | None) -> list[str]:
    """The reference is the first label in sorted order, whatever the type's own order."""
    if not order or variable.reference is not None:
        return []
    places = factor.places(read_labels(strings(order), Conventions()).dictionary)
    places = places[places != UNSEEN]
    if not len(places) or places[0] == 0:
        return []
    lowest = factor.labels[places[0]]
    return [
        f"the categories of column {variable.name!r} begin with {lowest!r}, but the reference is "
        f"{factor.labels[0]!r}, which sorts first; to compare with {lowest!r}, write "
        f"C({render(Name(variable.name))}, ref={json.dumps(lowest, ensure_ascii=False)})"
    ]


def _category_warning(variable: Variable, profile: ColumnProfile) -> list[str]:
    """Say so where a user may not expect a bare column to be categorical."""
    if matches(strings(list(profile.words.labels or ())), _DATE).any():
        return [
            f"column {variable.name!r} holds dates or times, which are read as categories "
            f"(C({variable.text}) confirms that; for a trend, make a column of numbers)"
        ]
    if profile.words.rows and not profile.numbers.rows:
        return []
    holds = "mixes numbers and text" if profile.numbers.rows else "holds text"
    return [
        f"column {variable.name!r} {holds} such as "
        f"{listing(sorted(profile.text.labels or ()), 3)}, so it is read as categories "
        f"(C({variable.text}) confirms that, and --na declares a missing value)"
    ]
