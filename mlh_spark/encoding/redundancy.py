"""Drop the fixed columns that cannot be estimated, and refuse such random ones."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlh_spark.arrays.qr_factors import Independent, column_norms, independent_columns
from mlh_spark.encoding.columns import listing
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.row_statistics import RowStatistics, plain_variables
from mlh_spark.errors import InputError
from mlh_spark.formula.design import DesignColumn
from mlh_spark.formula.terms import Variable

_Spreads = Mapping[Variable, float]  # each numeric variable's sd over its root mean square


class Reduced(NamedTuple):
    encoding: Encoding
    fixed_qr: np.ndarray
    random_qr: np.ndarray
    warnings: list[str]


def reduce_design(encoding: Encoding, totals: RowStatistics) -> Reduced:
    """The encoding without its redundant fixed columns, and the roots per unit of weight."""
    fixed, random, plain = (root / math.sqrt(totals.response.weight) for root in totals.qr_factors)
    columns = encoding.fixed_columns
    _check_finite(fixed, columns)
    _check_finite(random, encoding.hierarchy.columns)
    shares = column_norms(plain[1:]) / np.maximum(column_norms(plain), np.finfo(float).tiny)
    spreads = dict(zip(plain_variables(encoding), shares[1:], strict=True))
    _check_slopes(encoding, random, spreads)

    kept, root = _independent(fixed, columns, spreads)
    zero = column_norms(fixed) == 0
    warnings = [
        f"dropped from the fixed effects as {reason}: {listing(names)}"
        for reason, flags in (
            ("all zero", zero),
            ("constant or collinear with earlier terms", ~zero),
        )
        if (names := [columns[place].name for place in np.flatnonzero(~kept & flags)])
    ]
    warnings += _lone_categories(encoding)
    reduced = replace(encoding, dropped=tuple(np.flatnonzero(~kept).tolist()))
    _check_names(reduced.fixed_names)
    _check_names(reduced.random_names)
    random_qr = _independent(random, encoding.hierarchy.columns, spreads).root
    return Reduced(reduced, root[np.ix_(kept, kept)], random_qr, warnings)


def _independent(
    root: np.ndarray, columns: Sequence[DesignColumn], spreads: _Spreads
) -> Independent:
    shares = [math.prod(spreads.get(v, 1.0) for v, _ in column.parts) for column in columns]
    return independent_columns(root, np.array(shares))


def _check_slopes(encoding: Encoding, root: np.ndarray, spreads: _Spreads) -> None:
    for term in encoding.spec.parsed.random:
        for variable in term.effects.variables:
            if len(labels := encoding.categories.get(variable, ())) == 1:
                raise InputError(
                    f"column {variable.name!r} is constant ({labels[0]!r}), so it can have no "
                    f"random slope over {':'.join(term.grouping)!r}; take it out of that term"
                )
    for level in encoding.levels:
        places = sorted(place for block in level.blocks for place in block)
        columns = [encoding.hierarchy.columns[place] for place in places]
        kept = _independent(root[:, places], columns, spreads).kept
        if not kept.all():
            raise InputError(
                f"the random slope {columns[int(kept.argmin())].name!r} of level {level.name!r} is "
                "constant or collinear with the level's other effects, so its variance cannot be "
                "estimated; take it out of that term"
            )


def _lone_categories(encoding: Encoding) -> list[str]:
    """Name the factors of one category, which have no column to drop."""
    used = {variable for column in encoding.fixed_columns for variable, _ in column.parts}
    return [
        f"dropped from the fixed effects as constant: {variable.name!r} is always {labels[0]!r}"
        for variable, labels in encoding.categories.items()
        if len(labels) == 1 and variable not in used
    ]


def _check_finite(root: np.ndarray, columns: Sequence[DesignColumn]) -> None:
    finite = np.isfinite(root).all(axis=0)
    if not finite.all():
        name = columns[int(finite.argmin())].name
        raise InputError(f"{name!r} is too large to compute with; rescale its columns")


def _check_names(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"two effects would both be called {name!r}; rename the column, or write it in "
                "one way throughout the formula"
            )
