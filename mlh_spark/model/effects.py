"""The node table as users read it: a row for each node and term, in their own units."""

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy
from mlh_spark.core.stacks import product
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.nodes import AMOUNTS, key_names, read_stack

MOMENTS = {
    ("effect", "effect_sd"): ("step_mean", "step_covariance"),
    ("mean", "sd"): ("mean", "covariance"),
}


def effects_schema(fitted: Fitted) -> pa.Schema:
    """A key column keeps its name, with `key_` before it where that name is one of the others."""
    head = [("level", pa.string()), ("depth", pa.int32())]
    head += [("tree", pa.int32())] * fitted.encoding.crossed
    numbers = [name for pair in MOMENTS for name in pair] + [*fitted.family.amount_names]
    tail = [("term", pa.string())] + [(name, pa.float64()) for name in numbers]
    taken = {name for name, _ in head + tail}
    keys = []
    for name in fitted.encoding.key_columns:
        while name.lower() in taken:
            name = f"key_{name}"
        taken.add(name.lower())
        keys.append((name, pa.string()))
    return pa.schema(head + keys + tail)


def effects(fitted: Fitted, nodes: pa.Table) -> pa.Table:
    encoding, basis = fitted.encoding, fitted.random_basis
    varies = np.zeros((1 + len(encoding.levels), len(basis)), bool)
    for depth, level in enumerate(encoding.levels, 1):
        varies[depth, [term for block in level.blocks for term in block]] = True
    depths = to_numpy(nodes["depth"].combine_chunks())
    node, term = np.nonzero(varies[depths])

    moments = []
    for mean_name, covariance_name in MOMENTS.values():
        mean = basis @ read_stack(nodes[mean_name], len(basis))
        half = product(basis[..., None], read_stack(nodes[covariance_name], len(basis), len(basis)))
        sd = np.sqrt(np.maximum((half * basis[..., None]).sum(axis=1), 0))
        moments += [to_arrow(mean[term, node]), to_arrow(sd[term, node])]
    chosen = nodes.select([*key_names(len(encoding.key_columns)), *AMOUNTS]).take(to_arrow(node))
    places = np.array(
        [
            (depth, level.tree)
            for tree in encoding.hierarchy.trees
            for depth, level in enumerate(tree.levels, 1)
        ],
        np.int32,
    )
    columns = [
        strings([level.name for level in encoding.levels]).take(to_arrow(depths[node] - 1)),
        *(to_arrow(place[depths[node] - 1]) for place in places.T[: 1 + encoding.crossed]),
        *chosen.drop_columns(list(AMOUNTS)).columns,
        strings(encoding.random_names).take(to_arrow(term)),
        *moments,
        *chosen.select(AMOUNTS).columns,
    ]
    return pa.Table.from_arrays(columns, names=effects_schema(fitted).names)
