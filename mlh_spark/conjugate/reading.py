"""From a frame to one checked row for each group."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.buffers import to_arrow
from mlh_spark.conjugate.analysis import GroupRows
from mlh_spark.conjugate.request import ShrinkRequest
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Reading
from mlh_spark.encoding.in_memory import backticked, read_in_memory, usable_rows
from mlh_spark.encoding.problems import RowProblem
from mlh_spark.encoding.specification import Specification
from mlh_spark.encoding.validator import RowValidator, subject
from mlh_spark.encoding.values import as_labels
from mlh_spark.errors import InputError

SMALLEST = 1e-100  # of a standard error or an exposure; below it, weights overflow


def read_groups(frame: Frame, request: ShrinkRequest, bad_rows: str) -> GroupRows:
    """Apply the input rules of `mlh fit`, and those of standard errors and exposures."""
    family = request.family.name
    terms = ["1" if request.prior_mean is None else "0", *map(backticked, request.covariates)]
    spec = Specification(
        f"{backticked(request.response)} ~ {' + '.join(terms)}",
        family,
        trials=request.size if family == "binomial" else None,
        bad_rows=bad_rows,
    )
    in_memory = read_in_memory(frame, spec, [request.size, *filter(None, [request.id])])
    size = _sizes(in_memory.reading, request)
    usable = usable_rows(in_memory)
    for variable, labels in usable.encoding.categories.items():
        if len(labels) == 1:
            raise InputError(
                f"the covariates are not of full rank: {variable.name!r} is always {labels[0]!r}; "
                "leave it out"
            )
    ids, warnings = _ids(in_memory.reading.validator, request.id, usable.rows)
    return GroupRows(
        ids=ids,
        response=in_memory.reading.responses.response[usable.rows],
        size=size[usable.rows],
        design=usable.design(usable.encoding.fixed_columns),
        terms=usable.encoding.fixed_names,
        warnings=usable.warnings + warnings,
    )


def _sizes(reading: Reading, request: ShrinkRequest) -> np.ndarray:
    validator, name = reading.validator, request.size
    if request.family.name == "binomial":
        return reading.responses.trials
    size = validator.view().numbers(name, logical=False)
    if request.family.name == "gaussian":
        validator.reject(size < SMALLEST, name, "a standard error that is not above 0")
        return size
    events, unexposed = reading.responses.response, np.abs(size) < SMALLEST
    validator.reject((size < 0) & ~unexposed, name, "a negative exposure")
    impossible = RowProblem("impossible", subject(name), "an exposure of 0 beside events")
    validator.flag(unexposed & (events > 0), impossible, [request.response])
    validator.leave_out(unexposed & (events == 0), name, "an exposure of 0")
    return size


def _ids(validator: RowValidator, name: str | None, rows: np.ndarray) -> tuple[pa.Array, list[str]]:
    """The groups' names as text: their row numbers, unless a column names them."""
    if name is None:
        return to_arrow(rows + 1).cast(pa.string()), []
    ids = as_labels(validator.column(name), validator.conventions, name).take(to_arrow(rows))
    repeats = len(ids) - ids.null_count - pc.count_distinct(ids.indices).as_py()
    warning = (
        f"column {name!r} repeats an earlier id in {repeats:,} row{'s' * (repeats != 1)}; each row "
        "is taken as a group of its own, so sum the rows of a group first, or use `mlh fit`"
    )
    return ids.cast(pa.string()), [warning] if repeats else []
