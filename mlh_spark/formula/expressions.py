"""Arithmetic on columns, from a closed list of functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from mlh_spark.errors import InputError
from mlh_spark.formula.syntax import COMPARISONS, Call, Chain, Name, Node, Number, render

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


@dataclass(frozen=True)
class Expression:
    """A number for each row, computed from that row alone."""

    node: Node
    columns: tuple[str, ...]

    @classmethod
    def of(cls, node: Node) -> "Expression":
        """Check that a tree is arithmetic on at least one column."""
        columns = tuple(dict.fromkeys(_columns(node)))
        if not columns:
            refuse(node, "it names no column")
        return cls(node, columns)

    @property
    def is_column(self) -> bool:
        return isinstance(self.node, Name)

    @property
    def name(self) -> str:
        return self.columns[0] if self.is_column else render(self.node)

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """The values; NaN or infinite where the arithmetic has no answer."""
        with np.errstate(all="ignore"):
            return _evaluate(self.node, columns)


def refuse(node: Node, reason: str) -> NoReturn:
    """Reject a part of a formula that parses but has no meaning."""
    text = render(node)
    text = text if len(text) <= 80 else text[:80] + "…"
    raise InputError(f"cannot use {text!r} in the formula: {reason}")


def _columns(node: Node) -> list[str]:
    match node:
        case Name(name):
            return [name]
        case Number():
            return []
        case Chain(first, rest) if all(operator in _BINARY for operator, _ in rest):
            if len(rest) > 1 and rest[0][0] in COMPARISONS:
                refuse(node, "compare two things at a time")
            return _columns(first) + [name for _, operand in rest for name in _columns(operand)]
        case Call("^", (base, exponent)):
            return _columns(base) + _columns(exponent)
        case Call(function, (argument,), ()) if function in _UNARY:
            return _columns(argument)
        case Call(function) if function in FUNCTIONS:
            refuse(node, f"{function}() takes one argument")
        case Call("C" | "factor" | "as.factor" | "offset" | "cbind" as function):
            refuse(node, f"{function}() does not belong in this place")
        case Call(function):
            known = ", ".join(["C", "cbind", "offset", *FUNCTIONS])
            refuse(node, f"it is not one of the functions {known}; make it a column of the data")
    refuse(node, "arithmetic takes columns (in `backticks` if need be), numbers and + - * / ^")


def _evaluate(node: Node, columns: Mapping[str, np.ndarray]) -> np.ndarray:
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
        case Call(function, (argument,)):
            return _UNARY[function](_evaluate(argument, columns))
    raise TypeError(f"not arithmetic: {node}")
