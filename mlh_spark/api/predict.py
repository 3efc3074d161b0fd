"""`predict` on an engine's frame, for the command and for Python alike."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, TypeVar

import pyarrow as pa

from mlh_spark.encoding.covariates import UNSEEN_CATEGORY
from mlh_spark.encoding.durations import unit_warnings
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.overrides import with_values
from mlh_spark.encoding.returned_columns import ReturnedColumns
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.errors import InputError
from mlh_spark.model.checking import row_problems
from mlh_spark.model.predictions import Predictor, ScoringOptions
from mlh_spark.model.scoring import Find

T = TypeVar("T")


class ScoringJob:
    """Some rows and a model to score them with. No row is read until a result is asked for."""

    def __init__(
        self,
        nodes: NodeStore,
        frame: Frame,
        options: ScoringOptions,
        values: Mapping[str, Any] | None = None,
    ) -> None:
        """`values` holds columns at one value each, as `--set` does."""
        self._nodes, self._options = nodes, options
        self._rows = with_values(frame, nodes.fitted.encoding, values)
        self._predictor = Predictor(nodes.fitted, frame.conventions, options)

    @cached_property
    def scored(self) -> Frame:
        """The rows with `predict`'s columns."""
        schema = self._predictor.schema(self._rows.schema)
        return self._nodes.map_rows(self._rows, self._predictor, schema)

    def run(
        self, consume: Callable[[Frame], T], *, count: bool = True, as_text: bool = False
    ) -> tuple[T, list[str]]:
        """What `consume` makes of the scored rows, such as a file, and the warnings about them.

        Rows that the options let pass are counted in a pass of their own, unless `count` is
        false, as it must be for a stream. With `as_text` the numbers of a text file stay text.
        """
        encoding, counted = self._nodes.fitted.encoding, count and self._options.lenient
        returned = ReturnedColumns.of(encoding, self._rows, as_text=as_text)
        scored = self._with_returned(returned)
        warnings = [
            *self._rows.notes,
            *unit_warnings(encoding.spec.predictor_names, self._rows.schema, encoding.durations),
        ]
        warnings += self.check_rows() if counted else ()
        try:
            return consume(scored), warnings
        except InputError:
            if count and not counted:
                self.check_rows()  # counts all the bad rows, not only the first table's
            if (checked := returned.checked(self._rows)) == returned:
                raise
        return consume(self._with_returned(checked)), warnings

    def _with_returned(self, returned: ReturnedColumns) -> Frame:
        if not returned.changes_anything:
            return self.scored
        schema = returned.schema(self._predictor.schema(self._rows.schema))
        return self._nodes.map_rows(self._rows, partial(_score, self._predictor, returned), schema)

    def check_rows(self) -> list[str]:
        """Judge all rows: one error, or warnings, with the full counts."""
        problems = row_problems(self._predictor, self._rows)
        problems.check(self._options.bad_rows)
        unseen = problems.of_kind("unusable", "odd").for_reason(UNSEEN_CATEGORY)
        return problems.of_kind("impossible").warnings() + unseen.warnings("no prediction")

    def kept_rows(self) -> list[bool]:
        """For each input row, whether the result has it."""
        kept = partial(_kept, self._predictor)
        return self._rows.fold(kept, list.__add__) or []


def _score(
    predictor: Predictor, returned: ReturnedColumns, table: pa.Table, find: Find
) -> pa.Table:
    return returned(predictor(table, find))


def _kept(predictor: Predictor, table: pa.Table) -> list[bool]:
    return (~predictor.read(table, "drop").impossible).tolist()
