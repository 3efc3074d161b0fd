"""From text to a syntax tree, with R's precedence of operators. Nothing here is evaluated."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from mlh_spark.errors import InputError
from mlh_spark.formula.limits import MAX_LENGTH, MAX_NESTING


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class NamedNumber(Number):
    name: str


@dataclass(frozen=True)
class Text:
    value: str


@dataclass(frozen=True)
class Call:
    """A function, a sign (`-`, `+`), a power (`^`) or brackets (`(`) with its arguments."""

    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()
    constants: tuple[float, ...] | None = field(default=None, compare=False)  # a fit sets them


@dataclass(frozen=True)
class Chain:
    """Operands joined by operators of one precedence, to be applied from the left."""

    first: "Node"
    rest: tuple[tuple[str, "Node"], ...]


Node = Name | Number | Text | Call | Chain

BARS = ("|", "||")
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_PRECEDENCE = (BARS, COMPARISONS, ("+", "-"), ("*", "/"), ("%in%",), (":",))

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
      | `(?P<quoted>[^`]+)`
      | "(?P<text>[^"]*)" | '(?P<single>[^']*)'
      | (?P<operator>\|\||\*\*|[=!<>]=|%in%|[-+*/:^|~(),=<>])""",
    re.VERBOSE,
)


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse_sides(text: str) -> tuple[Node | None, Node]:
    """The trees on the left of `~` (None if there is nothing) and on its right."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    return _Parser(text).sides()


def render(node: Node) -> str:
    """One spelling for each tree, spaced as R prints it."""
    match node:
        case Name(name):
            plain = _name_end(name, 0) == len(name) and not name[0].isdigit()
            return name if plain else f"`{name}`"
        case NamedNumber(_, name):
            return name
        case Number(value):
            return repr(value).removesuffix(".0")
        case Text(value):
            return f"'{value}'" if '"' in value else f'"{value}"'
        case Chain(first, rest):
            tails = [(op if op in "/:" else f" {op} ") + render(operand) for op, operand in rest]
            return render(first) + "".join(tails)
        case Call("^", (base, exponent)):
            return f"{render(base)}^{render(exponent)}"
        case Call("-" | "+" as sign, (operand,)):
            return sign + render(operand)
    parts = [*map(render, node.arguments), *(f"{k}={render(v)}" for k, v in node.keywords)]
    return f"{node.function.removesuffix('(')}({', '.join(parts)})"


def refuse(node: Node, reason: str) -> NoReturn:
    """Reject a part of a formula that parses but has no meaning."""
    text = render(node)
    text = text if len(text) <= 80 else text[:80] + "…"
    raise InputError(f"cannot use {text!r} in the formula: {reason}")


def unbracketed(node: Node) -> Node:
    """The node inside any number of brackets."""
    while isinstance(node, Call) and node.function == "(":
        node = node.arguments[0]
    return node


def _name_end(text: str, position: int) -> int:
    """Where a run of letters, their marks, digits, dots and underscores ends."""
    while position < len(text) and (
        text[position] in "._" or unicodedata.category(text[position])[0] in "LMN"
    ):
        position += 1
    return position


class _Parser:
    """Recursive descent. Chains are flat, so only nesting, which is limited, uses the stack."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = self._tokenize()
        self.place = 0
        self.nesting = 0

    def sides(self) -> tuple[Node | None, Node]:
        if not any(token[:2] == ("operator", "~") for token in self.tokens):
            self._fail(len(self.text), "it needs a ~, as in y ~ x + (1 | group)")
        left = None if self._at("~") else self._chain()
        self._expect("~")
        right = self._chain()
        if self.tokens[self.place].kind != "end":
            self._unexpected("an operator such as + (put a name with spaces in `backticks`)")
        return left, right

    def _tokenize(self) -> list[_Token]:
        text, tokens, position = self.text, [], 0
        while position < len(text):
            if text[position].isspace():
                end = position + 1
            elif found := _TOKEN.match(text, position):
                kind, end = str(found.lastgroup), found.end()
                tokens.append(_Token(kind, found[kind], position))
            elif (end := _name_end(text, position)) > position:
                tokens.append(_Token("name", text[position:end], position))
            elif text[position] in "`'\"":
                self._fail(position, f"the quote {text[position]} is empty or never closed")
            else:
                self._fail(position, f"{text[position]!r} belongs only in a `quoted name`")
            position = end
        return [*tokens, _Token("end", "", len(text))]

    def _chain(self, level: int = 0) -> Node:
        if level == len(_PRECEDENCE):
            return self._signed()
        first, rest = self._chain(level + 1), []
        while self._at(*_PRECEDENCE[level]):
            rest.append((self._take().text, self._chain(level + 1)))
        return Chain(first, tuple(rest)) if rest else first

    def _signed(self) -> Node:
        if self.nesting > MAX_NESTING:
            position = self.tokens[self.place].position
            self._fail(position, f"it is nested more than {MAX_NESTING} deep, which is the limit")
        self.nesting += 1
        node: Node
        if self._at("-", "+"):
            node = Call(self._take().text, (self._signed(),))
        else:
            node = self._atom()
            if self._at("^", "**"):
                self._take()
                node = Call("^", (node, self._signed()))
        self.nesting -= 1
        return node

    def _atom(self) -> Node:
        if self._at("("):
            self._take()
            inner = self._chain()
            self._expect(")")
            return Call("(", (inner,))
        if self.tokens[self.place].kind in ("operator", "end"):
            self._unexpected("a column, a number or a bracket")
        kind, text, position = self._take()
        if kind == "number":
            return Number(float(text))
        if kind in ("text", "single"):
            return Text(text)
        if kind == "name" and text == ".":
            self._fail(position, "the dot for all other columns is not supported; name them")
        return self._call(text) if kind == "name" and self._at("(") else Name(text)

    def _call(self, function: str) -> Call:
        arguments, keywords = [], []
        while self._take().text != ")":
            if self.tokens[self.place].kind == "name" and self._at("=", ahead=1):
                keyword = self._take().text
                self._take()
                keywords.append((keyword, self._chain()))
            else:
                arguments.append(self._chain())
            if not self._at(",", ")"):
                self._unexpected("a comma or )")
        return Call(function, tuple(arguments), tuple(keywords))

    def _at(self, *operators: str, ahead: int = 0) -> bool:
        token = self.tokens[self.place + ahead]
        return token.kind == "operator" and token.text in operators

    def _take(self) -> _Token:
        self.place += 1
        return self.tokens[self.place - 1]

    def _expect(self, operator: str) -> None:
        if not self._at(operator):
            self._unexpected(f"{operator} or an operator (put a name with spaces in `backticks`)")
        self._take()

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[self.place]
        found = "the end" if token.kind == "end" else repr(token.text[:40])
        self._fail(token.position, f"found {found}, expected {wanted}")

    def _fail(self, position: int, reason: str) -> NoReturn:
        start, stop = max(0, position - 60), position + 30
        excerpt = "…" * (start > 0) + self.text[start:stop] + "…" * (stop < len(self.text))
        raise InputError(
            f"cannot read the formula {excerpt!r} at character {position + 1}: {reason}"
        )
