"""Building an ONNX graph. NumPy's functions of a `Tensor` add operators to it.

So the code that computes a term or a link on arrays also writes its part of the graph.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike
from onnx import helper, numpy_helper

from mlh_spark.errors import InputError

OPSETS = {"": 20, "ai.onnx.ml": 4}  # 20 brought the operators on strings
IR_VERSION = 9
MAX_BYTES = 2**31 - 2**24  # a protocol buffer's limit, less some room for the operators
TEXT = np.dtype(object)

_ARITHMETIC = {
    np.add: "Add",
    np.subtract: "Sub",
    np.multiply: "Mul",
    np.divide: "Div",
    np.power: "Pow",
    np.matmul: "MatMul",
    np.minimum: "Min",
    np.maximum: "Max",
    np.negative: "Neg",
    np.positive: "Identity",
    np.absolute: "Abs",
    np.sqrt: "Sqrt",
    np.exp: "Exp",
    np.log: "Log",
    np.sin: "Sin",
    np.floor: "Floor",
}
_LOGIC = {
    np.equal: "Equal",
    np.less: "Less",
    np.less_equal: "LessOrEqual",
    np.greater: "Greater",
    np.greater_equal: "GreaterOrEqual",
    np.isnan: "IsNaN",
    np.bitwise_and: "And",
    np.bitwise_or: "Or",
    np.invert: "Not",
}
_COMPOSED: dict[np.ufunc, Callable[..., Any]] = {
    np.not_equal: lambda left, right: ~(left == right),
    np.log2: lambda x: np.log(x) / np.log(2),
    np.log10: lambda x: np.log(x) / np.log(10),
    np.log1p: lambda x: np.where(x + 1 == 1, x, np.log(x + 1) * (x / (x + 1 - 1))),
    np.cos: lambda x: 1 - 2 * np.sin(x / 2) ** 2,  # older runtimes have no Cos of doubles
}


class NoOperator(Exception):
    """ONNX has no counterpart of the NumPy function that this names."""


class Tensor(NDArrayOperatorsMixin):
    """A value of the graph."""

    def __init__(self, graph: "Graph", name: str, dtype: DTypeLike) -> None:
        self.graph, self.name, self.dtype = graph, name, np.dtype(dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **_: Any) -> "Tensor":
        """The keywords hold only the `out` of `+=` and its like, which bind the new value."""
        if method == "__call__" and ufunc in _COMPOSED:
            return _COMPOSED[ufunc](*inputs)
        if method != "__call__" or ufunc not in _ARITHMETIC | _LOGIC:
            raise NoOperator(ufunc.__name__)
        operands = self.graph.of_one_type(inputs)
        kind = bool if ufunc in _LOGIC else operands[0].dtype
        return self.graph.add((_ARITHMETIC | _LOGIC)[ufunc], operands, kind)

    def __array_function__(self, function: Any, _: Any, inputs: Any, __: Any) -> "Tensor":
        if function is np.clip:
            return np.minimum(np.maximum(inputs[0], inputs[1]), inputs[2])
        if function is not np.where:
            raise NoOperator(function.__name__)
        choices = self.graph.of_one_type(inputs[1:])
        return self.graph.add("Where", [inputs[0], *choices], choices[0].dtype)

    def __bool__(self) -> bool:
        raise NoOperator("if")

    def astype(self, dtype: DTypeLike) -> "Tensor":
        if self.dtype == dtype:
            return self
        return self.graph.add("Cast", [self], dtype, to=_element_type(dtype))

    def take(self, places: Any, axis: int = 0) -> "Tensor":
        return self.graph.add("Gather", [self, places], self.dtype, axis=axis)

    def sum(self, axis: int) -> "Tensor":
        return self.graph.add("ReduceSum", [self, [axis]], self.dtype, keepdims=0)

    def any(self) -> "Tensor":
        return self.astype(np.int64).sum(0) > 0

    def with_axis(self, axis: int = 1) -> "Tensor":
        return self.graph.add("Unsqueeze", [self, [axis]], self.dtype)

    def matches(self, pattern: str) -> "Tensor":
        """Whether the whole text does. The dialect is RE2's, as it is in Arrow."""
        return self.graph.add("RegexFullMatch", [self], bool, pattern=pattern)

    def look_up(self, table: Mapping[Any, int]) -> "Tensor":
        """The table's value for each text or number, or −1."""
        keys = np.array(list(table) or [""] * (self.dtype == TEXT) or [0], self.dtype)
        return self.graph.add(
            "LabelEncoder",
            [self],
            np.int64,
            domain="ai.onnx.ml",
            keys_tensor=self.graph.stored(keys),
            values_tensor=self.graph.stored(np.array(list(table.values()) or [-1], np.int64)),
            default_tensor=self.graph.stored(np.array([-1], np.int64)),
        )


class Graph:
    def __init__(self, reserved: Sequence[str]) -> None:
        """`reserved` are the names of the inputs and outputs."""
        self._prefix = "_" * (1 + max(len(name) - len(name.lstrip("_")) for name in reserved))
        self._count = self._bytes = 0
        self._nodes: list[onnx.NodeProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._constants: list[onnx.TensorProto] = []

    def input(self, name: str, dtype: DTypeLike) -> Tensor:
        self._inputs.append(_described(name, dtype, ["rows"]))
        return Tensor(self, name, dtype)

    def constant(self, value: Any, dtype: DTypeLike | None = None) -> Tensor:
        array = np.asarray(value, dtype)
        array = array.astype(TEXT) if array.dtype.kind == "U" else array
        self._constants.append(self.stored(array, self._new_name()))
        return Tensor(self, self._constants[-1].name, array.dtype)

    def stored(self, array: np.ndarray, name: str = "") -> onnx.TensorProto:
        texts = array.flat if array.dtype == TEXT else ()
        self._bytes += array.nbytes + sum(len(text.encode()) for text in texts)
        check_size(self._bytes)
        return numpy_helper.from_array(array, name)

    def add(self, operator: str, inputs: Sequence[Any], dtype: DTypeLike, **more: Any) -> Tensor:
        """One operator. Inputs that are no tensors become constants."""
        return Tensor(self, self.add_many(operator, inputs, 1, **more)[0], dtype)

    def add_many(self, operator: str, inputs: Sequence[Any], count: int, **more: Any) -> list[str]:
        names = [(x if isinstance(x, Tensor) else self.constant(x)).name for x in inputs]
        outputs = [self._new_name() for _ in range(count)]
        self._nodes.append(helper.make_node(operator, names, outputs, **more))
        return outputs

    def of_one_type(self, values: Sequence[Any]) -> list[Tensor]:
        kinds = [x.dtype if isinstance(x, Tensor) else np.asarray(x).dtype for x in values]
        kind = TEXT if any(k.kind in "OU" for k in kinds) else np.result_type(*kinds)
        return [x.astype(kind) if isinstance(x, Tensor) else self.constant(x, kind) for x in values]

    def join(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        return self.add("Concat", parts, parts[0].dtype, axis=axis)

    def filled(self, like: Tensor, value: Any) -> Tensor:
        """One value, in the shape of another tensor."""
        constant = self.constant(value)
        return self.add("Expand", [constant, self.add("Shape", [like], np.int64)], constant.dtype)

    def rewrite(
        self, text: Tensor, pattern: str, change: Callable[[Tensor], Tensor], times: int = 1
    ) -> Tensor:
        """Change the texts that match, up to some times over. If none does, nothing is run."""
        outer, self._nodes = self._nodes, []
        step, going, before = (self._new_name() for _ in range(3))
        current = Tensor(self, before, TEXT)
        after: Any = np.where(current.matches(pattern), change(current), current)  # type: ignore[call-overload]
        again = after.matches(pattern).any()
        body = helper.make_graph(
            self._nodes,
            self._new_name(),
            [
                _described(step, np.int64, []),
                _described(going, bool, []),
                _described(before, TEXT, [None]),
            ],
            [_described(again.name, bool, []), _described(after.name, TEXT, [None])],
        )
        self._nodes = outer
        return self.add("Loop", [times, text.matches(pattern).any(), text], TEXT, body=body)

    def model(self, outputs: Mapping[str, Tensor], **details: Any) -> onnx.ModelProto:
        named = [helper.make_node("Identity", [x.name], [name]) for name, x in outputs.items()]
        described = [_described(name, x.dtype, ["rows"]) for name, x in outputs.items()]
        graph = helper.make_graph(self._nodes + named, "predict", self._inputs, described)
        opsets = [helper.make_opsetid(*opset) for opset in OPSETS.items()]
        model = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION, **details)
        used = _inputs_in(graph)  # a runtime warns of any other constant
        model.graph.initializer.extend(one for one in self._constants if one.name in used)
        return model

    def _new_name(self) -> str:
        self._count += 1
        return f"{self._prefix}{self._count}"


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"as ONNX this model takes at least {size / 2**20:,.0f} MB, and an ONNX file holds "
            f"at most {MAX_BYTES / 2**20:,.0f} MB; serve it with the model's scorer(), or fit one "
            "with fewer nodes or fixed columns"
        )


def _inputs_in(graph: onnx.GraphProto) -> set[str]:
    bodies = (one.g for node in graph.node for one in node.attribute if one.HasField("g"))
    return {name for node in graph.node for name in node.input}.union(*map(_inputs_in, bodies))


def _element_type(dtype: DTypeLike) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def _described(name: str, dtype: DTypeLike, shape: Sequence[Any]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, _element_type(dtype), shape)
