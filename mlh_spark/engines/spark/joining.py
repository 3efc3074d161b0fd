"""Scoring with a node table that stays on the cluster: a join for each level."""

from collections.abc import Callable
from itertools import chain

import pyarrow as pa
from pyspark.sql import functions as F

from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.frame import SparkFrame
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.nodes import key_names
from mlh_spark.model.scoring import Find, NodeFinder, known_columns

OWN = "__mlh_"  # begins the name of each column that is added for the joins
ORDER = f"{OWN}order"


def map_joined(
    rows: SparkFrame,
    nodes: SparkFrame,
    fitted: Fitted,
    function: Callable[[pa.Table, Find], pa.Table],
    schema: pa.Schema,
) -> SparkFrame:
    """`rows.map(function)`, where the function can look up each row's deepest known nodes."""
    names, conventions = rows.schema.names, rows.conventions
    trees, known = fitted.encoding.hierarchy.trees, known_columns(fitted)
    # For each tree, the names of its keys in the node table and beside the rows.
    all_keys = key_names(len(fitted.encoding.key_columns))
    keys = [
        {all_keys[place]: f"{OWN}{number}_{place}" for place in tree.key_places}
        for number, tree in enumerate(trees)
    ]
    found = [{name: f"{OWN}{number}_{name}" for name in known} for number in range(len(trees))]
    key_columns = [name for own in keys for name in own.values()]

    def with_keys(table: pa.Table) -> pa.Table:
        design = fitted.encoding.predictors(table, conventions, "drop").design
        for name, labels in zip(key_columns, chain(*design.keys), strict=True):
            table = table.append_column(name, labels)
        return table

    def with_nodes(table: pa.Table) -> pa.Table:
        """The nodes that these rows met are a small node table, good for any of the rows."""
        parts = (own | more for own, more in zip(keys, found, strict=True))
        met = [table.select(list(part.values())).rename_columns(list(part)) for part in parts]
        finder = NodeFinder(pa.concat_tables(met, promote_options="default"), fitted)
        return function(table.select(names), finder)

    keyed = rows.map(with_keys, pa.schema([*rows.schema, *((k, pa.string()) for k in key_columns)]))
    positions = bridge.positions(len(names))
    joined, columns = keyed.df.toDF(*positions, *key_columns), []
    if rows.has_row_order:
        joined = joined.withColumn(ORDER, F.monotonically_increasing_id())
    for tree, own, more in zip(trees, keys, found, strict=True):
        levels: list[str] = []
        for number, level in enumerate(tree.levels, tree.first_level + 1):
            on, levels = dict(list(own.items())[: level.width]), [f"node{number}", *levels]
            of_level = nodes.df.where(F.col("depth") == number).select(
                *(F.col(key).alias(name) for key, name in on.items()),
                F.struct(*known).alias(levels[0]),
            )
            joined = joined.join(of_level, list(on.values()), "left")
        columns += [F.coalesce(*levels)[name].alias(alias) for name, alias in more.items()]
    joined = joined.orderBy(ORDER) if rows.has_row_order else joined
    matched = joined.select(*positions, *key_columns, *columns)
    matched = matched.toDF(*names, *matched.columns[len(names) :])
    return SparkFrame(matched, conventions, rows.notes, origin=rows).map(with_nodes, schema)
