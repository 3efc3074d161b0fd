"""The algebra of terms (Wilkinson and Rogers), as R's `terms` applies it."""

from collections.abc import Iterable
from dataclasses import dataclass

from mlh_spark.errors import InputError
from mlh_spark.formula.curve_calls import BASES, PolyCall, ScaleCall, SplineCall, read_curve_call
from mlh_spark.formula.curves import Curve, frozen_curve
from mlh_spark.formula.expressions import Expression
from mlh_spark.formula.limits import MAX_COLUMNS, MAX_DEGREE
from mlh_spark.formula.syntax import (
    BARS,
    COMPARISONS,
    Call,
    Chain,
    Name,
    Node,
    Number,
    Text,
    refuse,
    render,
    unbracketed,
)

FACTOR_FUNCTIONS = ("C", "factor", "as.factor")
_MAX_PRODUCTS = 100_000  # bounds the time that expanding one side of a formula can take


@dataclass(frozen=True)
class Variable:
    """What a term multiplies: a column, `C(column)`, arithmetic on columns, or a curve.

    A bare column is categorical if the data show it to be text.
    """

    expression: Expression
    categorical: bool = False
    reference: str | None = None

    @property
    def name(self) -> str:
        """The name in coefficients: `position` for `C(position)`."""
        return self.expression.name

    @property
    def text(self) -> str:
        """A spelling that no other variable has."""
        inner = render(self.expression.node)
        if self.reference is not None:
            inner += f", ref={render(Text(self.reference))}"
        return f"C({inner})" if self.categorical else inner

    @property
    def basis(self) -> PolyCall | SplineCall | None:
        """What `poly`, `ns` or `bs` was asked for."""
        node = self.expression.node
        call = read_curve_call(node) if isinstance(node, Call) and node.function in BASES else None
        return None if isinstance(call, ScaleCall) else call

    @property
    def curve(self) -> Curve | None:
        """The basis at the constants that a fit froze."""
        basis, node = self.basis, self.expression.node
        if basis is None:
            return None
        assert isinstance(node, Call) and node.constants is not None, "a fit freezes its curves"
        return frozen_curve(basis, node.constants)


Term = tuple[Variable, ...]


@dataclass(frozen=True)
class Terms:
    """A linear predictor: main effects first, then interactions by degree."""

    intercept: bool
    terms: tuple[Term, ...]

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))


def expand(summands: Iterable[tuple[str, Node]]) -> Terms:
    """The terms of a sum, given as (sign, operand) pairs."""
    algebra = _Algebra()
    sets = algebra.sum([], summands, negated=False)
    variables = list(algebra.places)
    terms = [tuple(variables[place] for place in sorted(term)) for term in sorted(sets, key=len)]
    return Terms(algebra.intercept, tuple(terms))


def is_random(node: Node) -> bool:
    """Whether the node is `terms | groups`."""
    return isinstance(node, Chain) and node.rest[0][0] in BARS


_Sets = list[frozenset[int]]


class _Algebra:
    """Terms are sets of variables, which are numbered as they first appear."""

    def __init__(self) -> None:
        self.places: dict[Variable, int] = {}
        self.intercept = True
        self.products = 0

    def sum(self, terms: _Sets, summands: Iterable[tuple[str, Node]], negated: bool) -> _Sets:
        for sign, node in summands:
            if sign == "+":
                terms = _distinct(terms + self._terms(node, negated))
            else:
                removed = set(self._terms(node, not negated))
                terms = [term for term in terms if term not in removed]
        return terms

    def _terms(self, node: Node, negated: bool) -> _Sets:
        match node := unbracketed(node):
            case Number(0 | 1 as value):
                self.intercept = bool(value) != negated
                return []
            case Number():
                refuse(node, "only 0 and 1 are terms; put a column of this name in `backticks`")
            case Call("+" | "-" as sign, (operand,)):
                return self.sum([], [(sign, operand)], negated)
            case Call("^", (base, exponent)):
                return self._power(node, self._operand(base), unbracketed(exponent))
            case Chain(first, rest) if rest[0][0] in ("+", "-"):
                return self.sum(self._terms(first, negated), rest, negated)
            case Chain() if is_random(node):
                refuse(node, "a random term is added on its own, in brackets: x + (1 | group)")
            case Chain(first, rest) if rest[0][0] not in COMPARISONS:
                terms = self._operand(first)
                for operator, operand in rest:
                    terms = self._combine(terms, operator, self._operand(operand))
                return terms
        return [frozenset([self.places.setdefault(_variable(node), len(self.places))])]

    def _operand(self, node: Node) -> _Sets:
        terms = self._terms(node, negated=False)
        if not terms:
            refuse(node, "it is no term to multiply; write arithmetic inside I()")
        return terms

    def _combine(self, left: _Sets, operator: str, right: _Sets) -> _Sets:
        if operator == ":":
            return self._interact(left, right)
        if operator == "*":
            return _distinct(left + right + self._interact(left, right))
        if operator == "/":
            return _distinct(left + self._interact([frozenset().union(*left)], right))
        return self._interact(left, [frozenset().union(*right)])  # %in%

    def _power(self, node: Node, base: _Sets, exponent: Node) -> _Sets:
        if not (isinstance(exponent, Number) and exponent.value.is_integer() and exponent.value):
            refuse(node, "the power of terms is a whole number; write arithmetic inside I()")
        if len(base) == 1:
            refuse(node, f"outside I() this is just the term itself; write I({render(node)[:80]})")
        terms = base
        for _ in range(min(int(exponent.value), len(base)) - 1):
            terms = self._interact(base, terms)
        return terms

    def _interact(self, left: _Sets, right: _Sets) -> _Sets:
        self.products += len(left) * len(right)
        if self.products > _MAX_PRODUCTS:
            raise InputError("the formula has too many interactions to expand")
        return _distinct(a | b for a in left for b in right)


def _distinct(terms: Iterable[frozenset[int]]) -> _Sets:
    found: dict[frozenset[int], None] = {}
    for term in terms:
        found[term] = None
        if len(term) > MAX_DEGREE:
            raise InputError(f"an interaction has more than {MAX_DEGREE} variables, the limit")
        if len(found) > MAX_COLUMNS:
            raise InputError(f"the formula expands to more than {MAX_COLUMNS:,} terms, the limit")
    return list(found)


def _variable(node: Node) -> Variable:
    if not (isinstance(node, Call) and node.function in FACTOR_FUNCTIONS):
        return Variable(Expression.of(node, basis=True))
    match node.arguments, node.keywords:
        case (Name() as column,), ():
            reference = None
        case (Name() as column,), (("ref", Text(label) | Name(label)),):
            reference = label
        case (Name() as column,), (("ref", Number() | Call("-", (Number(),)) as number),):
            reference = render(number)
        case _:
            refuse(node, 'write C(column) or C(column, ref="label")')
    return Variable(Expression.of(column), categorical=True, reference=reference)
