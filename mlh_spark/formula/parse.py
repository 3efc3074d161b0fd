"""A formula's meaning: its response, fixed terms, offsets and random terms."""

from collections.abc import Iterator
from dataclasses import dataclass

from mlh_spark.errors import InputError
from mlh_spark.formula.constants import Constants, curve_calls, with_constants
from mlh_spark.formula.expressions import Expression
from mlh_spark.formula.limits import MAX_DEPTH, MAX_RANDOM_COLUMNS
from mlh_spark.formula.syntax import Call, Chain, Name, Node, parse_sides, refuse, unbracketed
from mlh_spark.formula.terms import FACTOR_FUNCTIONS, Terms, Variable, expand, is_random

Grouping = tuple[str, ...]
"""The columns whose labels, taken together, name a group."""


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary over one grouping. `(x | a/b)` gives two: over `a`, and over `a:b`."""

    effects: Terms
    grouping: Grouping
    correlated: bool


@dataclass(frozen=True)
class Formula:
    """A parsed formula. It is plain data, and knows nothing yet of any table."""

    text: str
    response: tuple[Expression, ...]  # none if one-sided; successes and failures for `cbind`
    fixed: Terms
    offsets: tuple[Expression, ...]
    random: tuple[RandomTerm, ...]

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables of the fixed and the random terms."""
        parts = [self.fixed, *(term.effects for term in self.random)]
        return tuple(dict.fromkeys(variable for part in parts for variable in part.variables))

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        """The distinct groupings, as they first appear."""
        return tuple(dict.fromkeys(term.grouping for term in self.random))

    @property
    def response_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.response for name in part.columns))

    @property
    def covariate_columns(self) -> tuple[str, ...]:
        """The columns that variables and offsets read."""
        expressions = [*(variable.expression for variable in self.variables), *self.offsets]
        return tuple(dict.fromkeys(name for part in expressions for name in part.columns))

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return (
            *self.response,
            *(variable.expression for variable in self.variables),
            *self.offsets,
        )

    @property
    def curve_calls(self) -> tuple[Call, ...]:
        """The distinct calls of `scale`, `poly`, `ns` and `bs`."""
        calls = (call for part in self.expressions for call in curve_calls(part.node))
        return tuple(dict.fromkeys(calls))

    @property
    def grouping_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for grouping in self.groupings for name in grouping))


def parse_formula(text: str, constants: Constants = ()) -> Formula:
    """Parse lme4's notation. Any text ends in a `Formula` or an `InputError`."""
    if not isinstance(text, str):
        raise InputError(f"a formula is text such as 'y ~ x + (1 | group)', not {text!r}")
    left, right = parse_sides(text)
    left = left and with_constants(left, constants, arithmetic=True)
    right = with_constants(right, constants)
    fixed: list[tuple[str, Node]] = []
    offsets: list[Expression] = []
    random: list[RandomTerm] = []
    spellings: dict[frozenset[str], Grouping] = {}
    if is_random(right):
        refuse(right, "put each random term in brackets: x + (1 | group)")
    for sign, node in _summands(right):
        match inner := unbracketed(node):
            case Chain() if sign == "+" and is_random(inner):
                random += _random_terms(inner, spellings)
            case Call("offset", (argument,), ()) if sign == "+":
                offsets.append(Expression.of(argument))
            case _:
                fixed.append((sign, node))
    return Formula(
        text=text,
        response=() if left is None else _response(unbracketed(left)),
        fixed=expand(fixed),
        offsets=tuple(dict.fromkeys(offsets)),
        random=tuple(dict.fromkeys(random)),
    )


def _summands(node: Node) -> Iterator[tuple[str, Node]]:
    inner = unbracketed(node)
    if isinstance(inner, Chain) and inner.rest[0][0] in ("+", "-"):
        yield from _summands(inner.first)
        yield from inner.rest
    else:
        yield "+", node


def _response(node: Node) -> tuple[Expression, ...]:
    if isinstance(node, Call) and node.function == "cbind":
        if len(node.arguments) != 2 or node.keywords:
            refuse(node, "write cbind(successes, failures)")
        return tuple(Expression.of(argument) for argument in node.arguments)
    if isinstance(node, Call) and node.function in FACTOR_FUNCTIONS:
        refuse(node, "write the response's column alone; --positive says which label is a success")
    return (Expression.of(node),)


def _random_terms(node: Chain, spellings: dict[frozenset[str], Grouping]) -> list[RandomTerm]:
    """The terms of one bar. `spellings` makes `a:b` and `b:a` one grouping across the formula."""
    if len(node.rest) > 1:
        refuse(node, "a random term has one bar; nest groups as in (1 | a/b)")
    bar, groups = node.rest[0]
    effects = expand([("+", node.first)])
    if not effects.intercept and not effects.terms:
        refuse(node, "it has no effect to vary")
    if len(effects.terms) > MAX_RANDOM_COLUMNS:
        refuse(node, f"it has more than {MAX_RANDOM_COLUMNS} effects, which is the limit")
    groupings = [spellings.setdefault(frozenset(each), each) for each in _groupings(groups)]
    _check_depth(len(spellings))
    return [RandomTerm(effects, grouping, correlated=bar == "|") for grouping in groupings]


def _groupings(node: Node) -> list[Grouping]:
    match node := unbracketed(node):
        case Name(name):
            return [(name,)]
        case Call(function, (Name(name),), ()) if function in FACTOR_FUNCTIONS:
            return [(name,)]
        case Chain(first, rest) if all(operator == "/" for operator, _ in rest):
            levels = _groupings(first)
            for _, operand in rest:
                parent = levels[-1]
                levels += [_joined(node, parent, child) for child in _groupings(operand)]
                _check_depth(len(levels))
            return levels
        case Chain(first, rest) if rest[0][0] == ":":
            parts = [_groupings(operand) for operand in (first, *(operand for _, operand in rest))]
            if all(len(part) == 1 for part in parts):
                return [_joined(node, *(part[0] for part in parts))]
    refuse(node, "groups are columns, nested with / and paired with :, as in a/b or a1:b1/a2:b2")


def _joined(node: Node, *groupings: Grouping) -> Grouping:
    joined = tuple(dict.fromkeys(name for grouping in groupings for name in grouping))
    if len(joined) == len(groupings[0]):
        refuse(node, f"it repeats {groupings[-1][-1]!r}")
    return joined


def _check_depth(levels: int) -> None:
    if levels > MAX_DEPTH:
        raise InputError(f"the formula has more than {MAX_DEPTH} levels, which is the limit")
