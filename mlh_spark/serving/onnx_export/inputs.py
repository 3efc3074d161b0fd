"""The graph's inputs, read into labels, categories and numbers."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from mlh_spark.arrays.buffers import strings
from mlh_spark.encoding.covariates import UNSEEN, Factor
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.validator import LARGEST, compared_labels, subject
from mlh_spark.encoding.values import as_numbers
from mlh_spark.errors import InputError
from mlh_spark.formula.curves import Curve, Polynomial
from mlh_spark.formula.expressions import Expression, LabelTest
from mlh_spark.io.missing import NO_NUMBER
from mlh_spark.io.options import Conventions
from mlh_spark.serving.onnx_export.graph import TEXT, Graph, NoOperator, Tensor
from mlh_spark.serving.onnx_export.labels import INEXACT, canonical, label_places, spelled_numbers
from mlh_spark.serving.readers import ValueReaders


class GraphInputs:
    """Reading a column also notes the rows that it makes unusable."""

    def __init__(
        self, graph: Graph, readers: ValueReaders, known: Sequence[str], held: Mapping[str, Any]
    ) -> None:
        """`known` has the labels of the model's nodes."""
        self._graph, self._readers, self._held, encoding = graph, readers, held, readers.encoding
        names, texts = encoding.spec.predictor_names, label_columns(encoding)
        self._given: dict[str, Any] = {
            name: graph.input(name, TEXT if name in texts else float)
            for name in names
            if name not in held
        }
        if not self._given:
            raise InputError("--set holds every column that the model reads, so no input is left")
        self._first = next(iter(self._given.values()))

        # All the texts go through the rules of spelling as one vector.
        columns = [
            self.filled(readers.label(n)(held[n]) or "") if n in held else self._given[n]
            for n in texts
        ]
        known = [*known, *(label for f in encoding.factors.values() for label in f.labels)]
        spelled = canonical(graph.join(columns, axis=0), known)
        lengths = graph.join([graph.add("Shape", [column], np.int64) for column in columns], 0)
        parts = graph.add_many("Split", [spelled, lengths], len(texts))
        self.labels: dict[str, Any] = {
            name: Tensor(graph, part, TEXT) for name, part in zip(texts, parts, strict=True)
        }
        self._faults: list[Any] = [labels == INEXACT for labels in self.labels.values()]

    def usable(self) -> Any:
        """The rows in which nothing that was read so far is missing or impossible."""
        return ~reduce(np.bitwise_or, self._faults)

    def filled(self, value: Any) -> Tensor:
        """The same value in each row."""
        return self._graph.filled(self._first, value)

    def missing(self, name: str, pattern: str | None) -> Any:
        """`pattern` matches the labels that mean a missing value, if more do than the empty one."""
        return self.labels[name].matches(pattern) if pattern else self.labels[name] == ""

    def categories(self, name: str, factor: Factor) -> Any:
        """The places of `Factor.places`."""
        places: Any = label_places(self.labels[name], factor.labels)
        if factor.numeric:
            values = as_numbers(strings(factor.labels), Conventions()).values
            exact = np.flatnonzero(np.abs(values) < 2.0**53)[::-1]
            by_value = dict(zip(values[exact].tolist(), exact.tolist(), strict=True))
            found = spelled_numbers(self.labels[name]).look_up(by_value)
            places = np.where(places == UNSEEN, found, places)
        self._faults.append(self.missing(name, NO_NUMBER if factor.numeric else None))
        return places

    def evaluate(self, expression: Expression, logical: bool, exposure: bool = False) -> Any:
        """With `exposure`, the value may be the logarithm of 0."""
        columns = {
            part: self._numbers(part, logical) if isinstance(part, str) else self._passes(part)
            for part in expression.inputs
        }
        try:
            values = expression.evaluate(columns)
        except NoOperator as error:
            raise InputError(
                f"ONNX has no operator for {error}, which {subject(expression)} needs; make the "
                "term a column of the data, or serve the model with its scorer()"
            ) from None
        finite = np.abs(values) <= LARGEST
        self._faults.append(~(finite | (values == -np.inf) if exposure else finite))
        return values

    def _numbers(self, name: str, logical: bool) -> Any:
        values: Any
        if name in self._held:
            number = self._readers.number(name, logical)(self._held[name])
            values = self.filled(np.nan if number is None else number)
        elif name in self.labels:
            text = self.labels[name]
            values = spelled_numbers(text)
            if logical:
                truth = text.matches("(?i)true").astype(float)
                values = np.where(text.matches("(?i)true|false"), truth, values)
        else:
            values = self._given[name]
        self._faults.append(~(np.abs(values) <= LARGEST))
        return values

    def _passes(self, test: LabelTest) -> Any:
        wanted, numeric = compared_labels(test, Conventions())
        self._faults.append(self.missing(test.column, NO_NUMBER if numeric else None))
        found = label_places(self.labels[test.column], wanted.to_pylist()) >= 0
        return (~found if test.negated else found).astype(float)


def label_columns(encoding: Encoding) -> list[str]:
    """The columns that come as strings: those that any part of the formula reads as labels."""
    formula = encoding.spec.parsed
    expressions = [*(variable.expression for variable in formula.variables), *formula.offsets]
    tested = [test.column for expression in expressions for test in expression.label_tests]
    factors = [variable.name for variable in encoding.factors]
    return list(dict.fromkeys([*formula.grouping_columns, *factors, *tested]))


def curve_columns(curve: Curve, x: Any) -> Tensor:
    """(rows, width)"""
    graph: Graph = x.graph
    if isinstance(curve, Polynomial):
        columns: list[Any] = curve.at(x)
        return graph.join([column.with_axis() for column in columns], axis=1)
    piece = (x.with_axis() >= np.array(curve.breaks)).astype(np.int64).sum(1)
    t = ((x - graph.constant(curve.origins).take(piece)) / curve.unit).with_axis()
    highest_first = curve.coefficients.transpose(1, 0, 2)[::-1]
    powers = [graph.constant(coefficients).take(piece) for coefficients in highest_first]
    return reduce(lambda value, coefficients: value * t + coefficients, powers)
