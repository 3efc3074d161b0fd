"""`rank` as functions of one Arrow table."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.arrow import conform, plain_schema, plain_type
from mlh_spark.arrays.buffers import to_arrow, to_numpy
from mlh_spark.arrays.histogram import order_keys
from mlh_spark.cells.paths import Paths
from mlh_spark.core.draws import salted, to_uniform
from mlh_spark.core.hashing import mix
from mlh_spark.encoding.observations import Design
from mlh_spark.encoding.values import read_labels
from mlh_spark.model.predictions import Predictor
from mlh_spark.model.row_hashes import design_hashes
from mlh_spark.model.scoring import SCORES, Find

ORDERS = ("mean", "upper", "thompson")
PLACE = "__mlh_place"  # an integer that is lower for a better candidate
_ORDER_COLUMNS = {"mean": "prediction", "upper": "upper"}
_LABEL = "__mlh_label_"


@dataclass(frozen=True)
class Ranker:
    predictor: Predictor
    per: tuple[str, ...]
    top: int
    by: str
    seed: int

    def schema(self, source: pa.Schema) -> pa.Schema:
        labels = [(name, pa.string()) for name in self.groups(source) if name not in self.per]
        return pa.schema([*self.predictor.schema(source), (PLACE, pa.int64()), *labels])

    def groups(self, source: pa.Schema) -> list[str]:
        """The columns to group by. Text has a column of its labels, in which `7.0` is `7`."""
        return [
            f"{_LABEL}{place}" if plain_type(source.field(name).type) == pa.string() else name
            for place, name in enumerate(self.per)
        ]

    def __call__(self, table: pa.Table, find: Find) -> pa.Table:
        """The rows that may be among the best, with `predict`'s columns and their `PLACE`."""
        predictor, conventions = self.predictor, self.predictor.conventions
        rows = predictor.read(table, "drop")
        forecast = predictor.forecast(rows, find)
        scores = predictor.scores(forecast, rows.usable)
        if self.by == "thompson":
            merit = forecast.quantile(self._deviates(table, rows.design))
        else:
            merit = to_numpy(scores[SCORES.names.index(_ORDER_COLUMNS[self.by])])
        added = [*scores, to_arrow(-order_keys(merit))]
        names = [*(predictor.options.prefix + name for name in SCORES.names), PLACE]
        table = pa.Table.from_arrays([*table.columns, *added], names=table.column_names + names)
        groups = self.groups(table.schema)
        for name, group in zip(self.per, groups, strict=True):
            if group != name:
                table = table.append_column(group, read_labels(table[name], conventions).array())
        return best_rows(table.filter(to_arrow(rows.usable)), groups, self.top)[0]

    def _deviates(self, table: pa.Table, design: Design) -> np.ndarray:
        """A standard normal draw that follows from the seed, the group and the candidate."""
        from scipy.special import ndtri

        labels = [
            read_labels(table[n].combine_chunks(), self.predictor.conventions) for n in self.per
        ]
        groups = Paths.of([each.array(each.codes >= 0) for each in labels], design.depth[0])
        hashes = mix(groups.hashes(len(labels))) ^ design_hashes(design)
        return ndtri(to_uniform(salted(hashes, self.seed)))


def sort_columns(schema: pa.Schema, per: Sequence[str]) -> list[str]:
    """What orders the rows of one group: their place, and then their own columns from the left."""
    plain = [
        field.name
        for field in schema
        if not pa.types.is_nested(field.type) and not isinstance(field.type, pa.BaseExtensionType)
    ]
    return [PLACE, *(name for name in plain if name not in (*per, PLACE))]


def best_rows(table: pa.Table, per: Sequence[str], top: int) -> tuple[pa.Table, np.ndarray]:
    """The first rows of each group, in order, and their ranks from 1."""
    table = conform(table, plain_schema(table.schema))
    names = [*per, *sort_columns(table.schema, per)]
    places = [str(place) for place in range(len(names))]  # Arrow reads a leading dot as a path
    keys = table.select(names).rename_columns(places).combine_chunks()
    sortable = [pa.float32() if kind == pa.float16() else kind for kind in keys.schema.types]
    keys = conform(keys, pa.schema(zip(places, sortable, strict=True)))
    order = to_numpy(pc.sort_indices(keys, [(place, "ascending") for place in places]))
    first = np.zeros(len(order), bool)
    for column in keys.columns[: len(per)]:
        groups = column.combine_chunks().dictionary_encode()
        codes = to_numpy(groups.indices, -1)[order]
        first[1:] |= codes[1:] != codes[:-1]
    position = np.arange(len(order))
    rank = 1 + position - np.maximum.accumulate(np.where(first, position, 0))
    return table.take(to_arrow(order[rank <= top])), rank[rank <= top].astype(np.int32)
