"""Scoring with a node table that stays on the cluster: a join for each level."""

from collections.abc import Callable

import pyarrow as pa
from pyspark.sql import functions as F

from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.nodes import key_names
from mlh_spark.model.scoring import KNOWN_COLUMNS, Find, NodeFinder

OWN = "__mlh_"  # begins the name of each column that is added for the joins


def map_joined(
    rows: SparkFrame,
    nodes: SparkFrame,
    fitted: Fitted,
    function: Callable[[pa.Table, Find], pa.Table],
    schema: pa.Schema,
) -> SparkFrame:
    """`rows.map(function)`, where the function can look up each row's deepest known node."""
    names, conventions = rows.schema.names, rows.conventions
    keys = key_names(len(fitted.encoding.key_columns))
    added = [*keys, *KNOWN_COLUMNS]

    def with_keys(table: pa.Table) -> pa.Table:
        design = fitted.encoding.predictors(table, conventions, "drop").design
        for name, labels in zip(keys, design.keys, strict=True):
            table = table.append_column(OWN + name, labels)
        return table

    def with_nodes(table: pa.Table) -> pa.Table:
        """The nodes that these rows met are a small node table, good for any of the rows."""
        met = table.select([OWN + name for name in added]).rename_columns(added)
        return function(table.select(names), NodeFinder(met, fitted))

    keyed = rows.map(with_keys, pa.schema([*rows.schema, *((OWN + k, pa.string()) for k in keys)]))
    own = bridge.positions(len(names))
    joined = keyed.df.toDF(*own, *keys)
    found: list[str] = []
    for depth, level in enumerate(fitted.encoding.levels, 1):
        on, found = keys[: level.width], [f"node{depth}", *found]
        of_level = nodes.df.where(F.col("depth") == depth)
        joined = joined.join(
            of_level.select(*on, F.struct(*KNOWN_COLUMNS).alias(found[0])), on, "left"
        )
    deepest = F.coalesce(*found)
    matched = joined.select(*own, *keys, *(deepest[name] for name in KNOWN_COLUMNS))
    matched = matched.toDF(*names, *(OWN + name for name in added))
    return SparkFrame(matched, conventions, rows.notes, origin=rows).map(with_nodes, schema)
