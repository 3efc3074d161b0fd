"""What a fit freezes in a formula: whether `pi` is the number, and each curve's constants."""

from collections.abc import Iterator
from dataclasses import replace

from mlh_spark.formula.curve_calls import CURVES, ScaleCall, read_curve_call
from mlh_spark.formula.curves import frozen_curve
from mlh_spark.formula.syntax import Call, Chain, Name, NamedNumber, Node, render

Constants = tuple[tuple[str, tuple[float, ...]], ...]
"""Numbers under the text of a name or a call."""

PI = "pi"
_NO_ARITHMETIC = ("(", "-", "+", "^", "C", "factor", "as.factor", "cbind")


def with_constants(node: Node, constants: Constants, arithmetic: bool = False) -> Node:
    """The tree with its curves frozen, and `pi` as a number wherever it is inside arithmetic."""
    known = dict(constants)

    def visit(node: Node, arithmetic: bool) -> Node:
        match node:
            case Name(name) if arithmetic and name == PI and PI in known:
                return NamedNumber(known[PI][0], PI)
            case Chain(first, rest):
                operands = tuple((operator, visit(part, arithmetic)) for operator, part in rest)
                return Chain(visit(first, arithmetic), operands)
            case Call(function, arguments):
                inner = arithmetic or function not in _NO_ARITHMETIC
                frozen = known.get(render(node)) if function in CURVES else None
                return replace(
                    node,
                    arguments=tuple(visit(part, inner) for part in arguments),
                    constants=frozen,
                )
        return node

    return visit(node, arithmetic and not isinstance(node, Name)) if known else node


def curve_calls(node: Node) -> Iterator[Call]:
    """The calls in a tree that take constants, the inner ones first."""
    match node:
        case Chain(first, rest):
            for part in (first, *(operand for _, operand in rest)):
                yield from curve_calls(part)
        case Call(function, arguments):
            for part in arguments:
                yield from curve_calls(part)
            if function in CURVES:
                yield node


def check_constants(call: Call) -> None:
    """Raise ValueError unless a stored curve has the constants that it needs."""
    form = read_curve_call(call)
    if call.constants is None or (isinstance(form, ScaleCall) and len(call.constants) != 2):
        raise ValueError(f"it lacks the constants of {render(call)}")
    if not isinstance(form, ScaleCall):
        frozen_curve(form, call.constants)


def is_frozen(node: Node) -> bool:
    return all(call.constants is not None for call in curve_calls(node))
