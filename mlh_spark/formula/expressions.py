"""Arithmetic on columns, from a closed list of functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlh_spark.formula.curve_calls import BASES, CURVES, read_curve_call
from mlh_spark.formula.syntax import (
    COMPARISONS,
    Call,
    Chain,
    Name,
    Node,
    Number,
    Text,
    refuse,
    render,
)

FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
_UNARY = FUNCTIONS | {"(": np.positive, "+": np.positive, "-": np.negative}
_BINARY: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


class LabelTest(NamedTuple):
    """`f == "a"`, `f != "a"` or `f %in% c("a", "b")`, which is 1 or 0 for each row."""

    column: str
    labels: tuple[str, ...]
    negated: bool


Inputs = Mapping[str | LabelTest, np.ndarray]
"""The numbers of columns, and the results of label tests."""


@dataclass(frozen=True)
class Expression:
    """A number for each row, computed from that row alone.

    The value of `poly`, `ns` or `bs` is its covariate, which `design_matrix` makes into columns.
    """

    node: Node
    inputs: tuple[str | LabelTest, ...]

    @classmethod
    def of(cls, node: Node, *, basis: bool = False) -> "Expression":
        """Check that a tree is arithmetic on at least one column, or with `basis` a curve of it."""
        inner = node
        if basis and isinstance(node, Call) and node.function in BASES:
            read_curve_call(node)
            inner = node.arguments[0]
        inputs = tuple(dict.fromkeys(_inputs(inner)))
        if not inputs:
            refuse(node, "it names no column")
        return cls(node, inputs)

    @property
    def columns(self) -> tuple[str, ...]:
        names = (part if isinstance(part, str) else part.column for part in self.inputs)
        return tuple(dict.fromkeys(names))

    @property
    def numeric_columns(self) -> tuple[str, ...]:
        return tuple(part for part in self.inputs if isinstance(part, str))

    @property
    def label_tests(self) -> tuple[LabelTest, ...]:
        return tuple(part for part in self.inputs if isinstance(part, LabelTest))

    @property
    def is_column(self) -> bool:
        return isinstance(self.node, Name)

    @property
    def name(self) -> str:
        return self.columns[0] if self.is_column else render(self.node)

    def evaluate(self, columns: Inputs) -> np.ndarray:
        """The values; NaN or infinite where the arithmetic has no answer."""
        with np.errstate(all="ignore"):
            return _evaluate(self.node, columns)


def label_test(node: Node) -> LabelTest | None:
    """The test that a node is, if it compares a column with text."""
    match node:
        case Chain(Name(column), (("==" | "!=" as operator, Text(label)),)) | Chain(
            Text(label), (("==" | "!=" as operator, Name(column)),)
        ):
            return LabelTest(column, (label,), operator == "!=")
        case Chain(Name(column), (("%in%", Call("c", parts, ())),)):
            labels = tuple(part.value for part in parts if isinstance(part, Text))
            return LabelTest(column, labels, False) if len(labels) == len(parts) else None
    return None


def _inputs(node: Node) -> list[str | LabelTest]:
    if test := label_test(node):
        if not all(label.strip() for label in test.labels):
            refuse(node, "an empty label is a missing value, which no row is compared with")
        return [test]
    match node:
        case Name(name):
            return [name]
        case Number():
            return []
        case Text() | Chain(_, (("%in%", _),)):
            refuse(node, 'compare a column with text as f == "a", f != "a" or f %in% c("a", "b")')
        case Chain(first, rest) if all(operator in _BINARY for operator, _ in rest):
            if len(rest) > 1 and rest[0][0] in COMPARISONS:
                refuse(node, "compare two things at a time")
            return _inputs(first) + [name for _, operand in rest for name in _inputs(operand)]
        case Call("^", (base, exponent)):
            return _inputs(base) + _inputs(exponent)
        case Call(function, (argument,), ()) if function in _UNARY:
            return _inputs(argument)
        case Call("scale"):
            read_curve_call(node)
            return list(Expression.of(node.arguments[0]).inputs)
        case Call(function) if function in FUNCTIONS:
            refuse(node, f"{function}() takes one argument")
        case Call(function) if function in BASES:
            refuse(node, f"{function}() makes several columns, so it can only be a term of its own")
        case Call("C" | "factor" | "as.factor" | "offset" | "cbind" as function):
            refuse(node, f"{function}() does not belong in this place")
        case Call(function):
            known = ", ".join(["C", "cbind", "offset", *FUNCTIONS, *CURVES])
            refuse(node, f"it is not one of the functions {known}; make it a column of the data")
    refuse(node, "arithmetic takes columns (in `backticks` if need be), numbers and + - * / ^")


def _evaluate(node: Node, columns: Inputs) -> np.ndarray:
    if test := label_test(node):
        return columns[test]
    match node:
        case Name(name):
            return columns[name]
        case Number(value):
            return np.array(value)
        case Chain(first, rest):
            left = _evaluate(first, columns)
            for operator, operand in rest:
                right = _evaluate(operand, columns)
                undefined = np.isnan(left) | np.isnan(right)  # a comparison would hide these
                left = np.where(undefined, np.nan, _BINARY[operator](left, right))
            return left
        case Call("^", (base, exponent)):
            return np.power(_evaluate(base, columns), _evaluate(exponent, columns))
        case Call("scale", (argument, *_), constants=(centre, divisor)):
            return (_evaluate(argument, columns) - centre) / divisor
        case Call(function, (argument, *_)) if function in BASES:
            return _evaluate(argument, columns)
        case Call(function, (argument,)):
            return _UNARY[function](_evaluate(argument, columns))
    raise TypeError(f"not arithmetic: {node}")
