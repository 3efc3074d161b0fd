"""`predict` as an ONNX graph: read the inputs, find the nodes, and sum a `PosteriorTable`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx

from mlh_spark import __version__
from mlh_spark.arrays.buffers import to_numpy
from mlh_spark.cells.paths import ABSENT, PathIndex, extend_prefix
from mlh_spark.core.families.binomial import MAX_SD, RULE_REACH, Binomial
from mlh_spark.encoding.covariates import UNSEEN, UNSEEN_CATEGORY
from mlh_spark.errors import InputError
from mlh_spark.formula.hierarchy import TreeSpec
from mlh_spark.formula.terms import Variable
from mlh_spark.io.missing import NO_ID
from mlh_spark.model.average_category import FactoredColumns
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.predictions import Predictor
from mlh_spark.model.scoring import SCORES, NodeFinder
from mlh_spark.serving.onnx_export.graph import Graph, Tensor, check_size
from mlh_spark.serving.onnx_export.inputs import GraphInputs, curve_columns
from mlh_spark.serving.onnx_export.labels import label_places
from mlh_spark.serving.posterior_table import PosteriorTable, block_count
from mlh_spark.serving.readers import ValueReaders
from mlh_spark.serving.row_covariates import number_slots


def check_exportable(fitted: Fitted) -> None:
    """Refuse a model that is too large, before its nodes are read."""
    q, dense = len(fitted.random_basis), len(fitted.encoding.packing.dense)
    check_size(8 * block_count(fitted) * q * (1 + q + fitted.draws + dense))


def scoring_graph(
    predictor: Predictor, finder: NodeFinder, held: Mapping[str, Any]
) -> onnx.ModelProto:
    fitted, options = predictor.fitted, predictor.options
    encoding, names = fitted.encoding, [options.prefix + name for name in SCORES.names]
    if taken := [name for name in encoding.spec.predictor_names if name in names]:
        raise InputError(
            f"the model reads a column {taken[0]!r}, so no output can have that name; give the "
            "outputs a prefix with --prefix"
        )
    graph = Graph([*names, *encoding.spec.predictor_names])
    known = [text for index, _ in finder.trees for key in index.labels for text in key.to_pylist()]
    readers = ValueReaders(encoding, predictor.conventions)
    readers.check_held(held, options.unseen)
    inputs = GraphInputs(graph, readers, known, held)
    design = GraphDesign(graph, inputs, fitted)
    centre, effect_variance, variance, depth = _posterior(graph, inputs, design, predictor, finder)

    usable = inputs.usable()
    for variable, places in design.places.items():
        unseen = usable & (places == UNSEEN)
        if predictor.average:
            columns, loading = predictor.average.spreads[variable]
            variance += np.where(unseen, _squared_length(design.matrix(columns) @ loading), 0.0)
        elif options.unseen == "null":
            usable &= ~unseen
        else:  # a place out of range stops the run, with an error that names the operator
            message = f"column {variable.name!r} has {UNSEEN_CATEGORY}"
            depth += graph.add("Gather", [[0], unseen.astype(np.int64)], np.int64, name=message)

    family = GraphBinomial() if isinstance(fitted.family, Binomial) else fitted.family
    reach = options.deviate * np.sqrt(variance)
    rates = [
        family.average_mean(centre, effect_variance) if fitted.averaged else family.mean(centre),
        family.mean(centre - reach),
        family.mean(centre + reach),
    ]
    outputs: list[Any] = [np.where(usable, family.clip(rate), np.nan) for rate in rates]
    outputs.append(depth.astype(np.int32))
    model = graph.model(
        dict(zip(names, outputs, strict=True)),
        producer_name="mlh-spark",
        producer_version=__version__,
    )
    facts = {"formula": encoding.formula, "family": encoding.family, "unseen": options.unseen}
    onnx.helper.set_model_props(model, facts | {"level": str(options.level)})
    return model


class GraphDesign:
    """The rows' categories, numbers and offsets, from which any design columns are made."""

    def __init__(self, graph: Graph, inputs: GraphInputs, fitted: Fitted) -> None:
        encoding, self._graph = fitted.encoding, graph
        self.places: dict[Variable, Any] = {
            variable: inputs.categories(variable.name, factor)
            for variable, factor in encoding.factors.items()
        }
        numeric = [v for v in encoding.spec.parsed.variables if v not in encoding.factors]
        blocks = []
        for variable in numeric:
            values = inputs.evaluate(variable.expression, not variable.expression.is_column)
            curve = variable.curve
            blocks.append(curve_columns(curve, values) if curve else values.with_axis())
        self._slots = number_slots(numeric)
        self._numbers = graph.join([*blocks, inputs.filled(1.0).with_axis()], axis=1)
        self.offsets = [
            inputs.evaluate(offset, True, encoding.has_exposure)
            for offset in encoding.spec.parsed.offsets
        ]

    def matrix(self, columns: FactoredColumns) -> Any:
        """`FactoredColumns.matrix`. The last of the numbers is 1, which pads short products."""
        products = [sorted(map(self._slots.__getitem__, c.parts)) for c in columns.numeric]
        slots = np.full((max([1, *map(len, products)]), len(products)), len(self._slots))
        for column, product in enumerate(products):
            slots[: len(product), column] = product
        matrix = self._numbers.take(slots[0], axis=1)
        for factor in slots[1:]:
            matrix *= self._numbers.take(factor, axis=1)
        for variable, table in columns.indicators.items():
            matrix *= self._graph.constant(table).take(self.places[variable])
        return matrix


class GraphBinomial(Binomial):
    def _logistic_normal(self, centre: Any, sd: Any) -> Any:
        """The even grid of `normal_rule` for every row. Rows with a finer one set the length."""
        graph: Graph = centre.graph
        doublings = (sd.with_axis() > 2.0 ** np.arange(1, np.log2(MAX_SD))).astype(float).sum(1)
        density = 2.0 ** (doublings + 1)
        finest = graph.add(
            "ReduceMax", [graph.join([density, graph.constant([2.0])], 0)], float, keepdims=0
        )
        steps = graph.add("Range", [0.0, 2 * RULE_REACH * finest + 1, 1.0], float)
        points = steps / density.with_axis() - RULE_REACH
        weights: Any = np.where(points <= RULE_REACH, np.exp(points * points / -2), 0.0)
        rates = self.mean(centre.with_axis() + points * sd.with_axis())
        return (weights * rates).sum(1) / weights.sum(1)


def _posterior(
    graph: Graph, inputs: GraphInputs, design: GraphDesign, predictor: Predictor, finder: NodeFinder
) -> tuple[Any, Any, Any, Any]:
    """The centre, the two variances and the depth of `Forecast`."""
    fitted, encoding = predictor.fitted, predictor.fitted.encoding
    table, (fixed, random) = PosteriorTable.of(fitted, finder), predictor.factored_columns()
    rows, p, q = graph.constant(table.rows), len(fixed.numeric), len(random.numeric)
    z = design.matrix(random) @ fitted.random_basis
    starts, depth = [], 0
    trees = zip(encoding.hierarchy.trees, finder.trees, table.trees, strict=True)
    for tree, (index, _), (first, unseen) in trees:
        node, known = _deepest_node(graph, inputs, tree, index)
        named = _named_levels(inputs, tree, encoding.numeric_keys)
        starts += [
            first + q * node,
            graph.constant(unseen.ravel()).take(known * len(unseen) + named),
        ]
        depth += known
    blocks: Any = sum(rows.take(start.with_axis() + np.arange(q)) for start in starts)
    total = (z.with_axis(2) * blocks).sum(1)
    if table.tails.size:
        tails, tail_of = graph.constant(table.tails), graph.constant(table.tail_of)
        total = graph.join([total, z * sum(tails.take(tail_of.take(at)) for at in starts)], axis=1)
    if p:
        total += design.matrix(fixed) @ table.fixed

    own, draws, beta_error = (
        np.arange(at.start, at.stop) for at in (table.own, table.draws, table.beta_error)
    )
    effect_variance = np.maximum((total.take(own, axis=1) * z).sum(1), 0.0)
    if len(draws):
        effect_variance += _squared_length(total.take(draws, axis=1))
    from_beta = _squared_length(total.take(beta_error, axis=1)) if p else 0.0
    centre = sum(design.offsets, total.take(0, axis=1))
    return centre, effect_variance, effect_variance + from_beta, depth


def _deepest_node(
    graph: Graph, inputs: GraphInputs, tree: TreeSpec, index: PathIndex
) -> tuple[Any, Any]:
    """`PathIndex.find`, and the depth of what it finds."""
    prefix: Any = inputs.filled(0)
    found: Any = ABSENT
    depth: Any = 0
    for column, (name, labels) in enumerate(zip(tree.key_columns, index.labels, strict=True)):
        codes: Any = label_places(inputs.labels[name], labels.to_pylist())
        longer: Any = extend_prefix(prefix, codes, labels)
        known = to_numpy(index.prefixes[column]).tolist()
        prefix = longer.look_up(dict(zip(known, range(len(known)), strict=True)))
        if column in index.node_of_prefix:
            node = graph.constant(index.node_of_prefix[column]).take(prefix)
            found = np.where(node == ABSENT, found, node)  # type: ignore[call-overload]
            depth = np.where(node == ABSENT, depth, tree.widths.index(column + 1))
    return found, depth


def _named_levels(inputs: GraphInputs, tree: TreeSpec, numeric: tuple[str, ...]) -> Any:
    """`path_depths`: a path ends above the first level that lacks any column."""
    reached: Any = True
    named = 0
    for width, name in enumerate(tree.key_columns, 1):
        reached = ~inputs.missing(name, NO_ID if name in numeric else None) & reached
        if width in tree.widths:
            named += reached.astype(np.int64)
    return named


def _squared_length(matrix: Tensor) -> Any:
    return (matrix * matrix).sum(1)
