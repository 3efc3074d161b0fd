"""Writing a model as an ONNX file."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from mlh_spark.encoding.overrides import held_values
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.engines.sources import store_for
from mlh_spark.errors import InputError
from mlh_spark.io.options import Conventions
from mlh_spark.io.output import check_target, replacing
from mlh_spark.model.predictions import Predictor, ScoringOptions
from mlh_spark.model.scoring import NodeFinder


def export_onnx(
    nodes: NodeStore,
    path: str,
    options: ScoringOptions,
    values: Mapping[str, Any] | None,
    overwrite: bool,
) -> dict[str, str]:
    """Write the file, and return the type of each of its inputs."""
    if not path.lower().endswith(".onnx"):
        raise InputError(f"the export is an ONNX file, so its name ends in .onnx, not {path!r}")
    if find_spec("onnx") is None:
        raise InputError("exporting needs the package onnx: pip install 'mlh-spark[onnx]'")

    from onnx import TensorProto

    from mlh_spark.serving.onnx_export.scoring_graph import check_exportable, scoring_graph

    store = store_for(path, nodes.spark)
    check_target(store, path, overwrite)
    check_exportable(nodes.fitted)
    predictor = Predictor(nodes.fitted, Conventions(), options)
    model = scoring_graph(
        predictor,
        NodeFinder(nodes.table(), nodes.fitted),
        held_values(nodes.fitted.encoding, values),
    )
    with replacing(store, path, overwrite, ()) as draft:
        store.write_bytes(draft, model.SerializeToString())
    types = {one.name: one.type.tensor_type.elem_type for one in model.graph.input}
    return {name: TensorProto.DataType.Name(kind).lower() for name, kind in types.items()}
