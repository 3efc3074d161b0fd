"""Read a table whole and in order, by the input rules, for models that are fitted in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlh_spark.arrays.buffers import strings
from mlh_spark.encoding.curve_constants import freeze_curves
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding, Reading, source_columns
from mlh_spark.encoding.profiling import arrange, first_encoding
from mlh_spark.encoding.specification import Specification
from mlh_spark.errors import InputError
from mlh_spark.formula.design import DesignColumn, design_matrix
from mlh_spark.formula.terms import Variable

MAX_BYTES = 1 << 30
MAX_DESIGN_VALUES = 2**27


class InMemoryRows(NamedTuple):
    """Every row, read and judged. The caller may flag more rows on `reading.validator`."""

    encoding: Encoding
    reading: Reading
    warnings: list[str]


class UsableRows(NamedTuple):
    """The rows that are left, with an encoding that knows only their categories."""

    rows: np.ndarray  # their places in the input
    encoding: Encoding
    values: Mapping[Variable, np.ndarray]  # for each of them
    warnings: list[str]

    def design(self, columns: Sequence[DesignColumn]) -> np.ndarray:
        if len(self.rows) * len(columns) > MAX_DESIGN_VALUES:
            raise InputError(
                f"{len(self.rows):,} rows with {len(columns):,} design columns are more than the "
                f"{MAX_DESIGN_VALUES:,} values that are held in memory; use fewer categories"
            )
        matrix = design_matrix(columns, self.values, len(self.rows))
        for column, finite in zip(columns, np.isfinite(matrix).all(0), strict=True):
            if not finite:
                raise InputError(f"{column.name!r} is too large to compute with; rescale it")
        return matrix


def read_in_memory(frame: Frame, spec: Specification, others: Sequence[str]) -> InMemoryRows:
    """Read the columns of `spec`, and keep the `others` beside them."""
    spec = spec.for_columns(frame.schema.names)
    names = source_columns([*spec.observed_names, *others], frame.schema)
    source = frame.select(names)
    table = source.collect(MAX_BYTES)
    if table is None:
        raise InputError(
            f"the data takes over {MAX_BYTES >> 30} GB, the limit for a model that is fitted in "
            "memory; sum the rows of each group first, or use `mlh fit`"
        )
    if not table.num_rows:
        raise InputError("the table is empty: it has no rows")
    encoding, warnings = first_encoding(source, spec)
    encoding = freeze_curves(source, encoding)
    return InMemoryRows(
        encoding, encoding.read(table, frame.conventions), [*frame.notes, *warnings]
    )


def usable_rows(in_memory: InMemoryRows) -> UsableRows:
    """Refuse impossible values, or count them with the other rows that are left out."""
    encoding, (validator, _, patterns, _), warnings = in_memory
    validator.problems.check(encoding.spec.bad_rows)
    rows = np.flatnonzero(validator.usable)
    if not len(rows):
        raise InputError(
            f"no row can be used: {'; '.join(validator.problems.warnings(outcome=''))}"
        )
    values, factors = patterns.take(patterns.index[rows]), {}
    for variable, factor in encoding.factors.items():
        used = [factor.labels[place] for place in np.unique(values[variable])]
        factors[variable] = arrange(variable, used, factor.numeric, validator.conventions.decimal)
        values[variable] = factors[variable].places(strings(factor.labels))[values[variable]]
    warnings = list(dict.fromkeys(warnings + validator.problems.warnings()))
    return UsableRows(rows, replace(encoding, factors=factors), values, warnings)


def name_list(names: str | Sequence[str] | None) -> list[str]:
    """Columns given as a list, or as one text with commas between them."""
    if isinstance(names, str):
        return [name.strip() for name in names.split(",") if name.strip()]
    return [] if names is None else list(map(str, names))


def backticked(name: str) -> str:
    """A column's name as a formula spells it."""
    if not name or "`" in name:
        raise InputError(f"cannot use the column name {name!r}: it is empty or has a backtick")
    return f"`{name}`"
