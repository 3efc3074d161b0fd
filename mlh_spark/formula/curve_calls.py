"""The arguments of `scale`, `poly`, `ns` and `bs`, which take constants from the training rows."""

import math
from dataclasses import dataclass

from mlh_spark.formula.limits import MAX_COLUMNS, MAX_POWER
from mlh_spark.formula.syntax import Call, Name, Node, Number, refuse, unbracketed

BASES = ("poly", "ns", "bs")
CURVES = ("scale", *BASES)

# After x, in R's order. In R only the first of poly's may go without its name.
_PARAMETERS = {
    "scale": ("center", "scale"),
    "poly": ("degree", "raw"),
    "ns": ("df", "knots", "intercept", "Boundary.knots"),
    "bs": ("df", "knots", "degree", "intercept", "Boundary.knots"),
}
_TRUTH = {"TRUE": True, "T": True, "True": True, "FALSE": False, "F": False, "False": False}


@dataclass(frozen=True)
class ScaleCall:
    """None is to be found from the data."""

    centre: float | None
    divisor: float | None


@dataclass(frozen=True)
class PolyCall:
    width: int  # the degree
    raw: bool


@dataclass(frozen=True)
class SplineCall:
    natural: bool
    degree: int
    intercept: bool
    knot_count: int  # inside the boundary
    knots: tuple[float, ...] | None  # None: at the data's quantiles
    boundary: tuple[float, ...] | None  # None: the data's range

    @property
    def width(self) -> int:
        return self.knot_count + self.intercept + (1 if self.natural else self.degree)


def read_curve_call(node: Call) -> ScaleCall | PolyCall | SplineCall:
    """Check the arguments that follow x."""
    given = _arguments(node)
    if node.function == "scale":
        return _scale(node, given)
    if node.function == "poly":
        degree = _whole(node, given, "degree", 1, MAX_POWER) or 1
        return PolyCall(degree, _flag(node, given, "raw"))
    return _spline(node, given)


def _arguments(node: Call) -> dict[str, Node]:
    names = _PARAMETERS[node.function]
    given = dict(node.keywords)
    free = [name for name in names if name not in given]
    unknown = len(given) < len(node.keywords) or not set(given) <= set(names)
    if unknown or not 1 <= len(node.arguments) <= 1 + len(free):
        refuse(node, f"{node.function}() takes one covariate, then {', '.join(names)}")
    if node.function == "poly" and len(node.arguments) > 2 - ("degree" in given):
        refuse(node, "poly() takes one covariate and its degree; multiply two with *")
    given |= zip(free, node.arguments[1:], strict=False)
    return {name: value for name, value in given.items() if value != Name("NULL")}


def _scale(node: Call, given: dict[str, Node]) -> ScaleCall:
    def setting(name: str, neutral: float) -> float | None:
        value = given.get(name, Name("TRUE"))
        if isinstance(value, Name):
            return None if _flag(node, {name: value}, name) else neutral
        return _number(node, name, value)

    call = ScaleCall(setting("center", 0.0), setting("scale", 1.0))
    if call.divisor == 0:
        refuse(node, "it divides by 0")
    return call


def _spline(node: Call, given: dict[str, Node]) -> SplineCall:
    natural, intercept = node.function == "ns", _flag(node, given, "intercept")
    degree = _whole(node, given, "degree", 1, MAX_POWER) or 3
    knots, boundary = (_numbers(node, given, name) for name in ("knots", "Boundary.knots"))
    if boundary is not None and (len(boundary) != 2 or boundary[0] == boundary[1]):
        refuse(node, "Boundary.knots is two different numbers, as in c(0, 10)")
    least = intercept + (1 if natural else degree)
    df = _whole(node, given, "df", least, MAX_COLUMNS)
    count = (df or least) - least if knots is None else len(knots)
    if df is not None and df != least + count:
        refuse(node, f"these knots make df {least + count}; give df or knots, not both")
    return SplineCall(natural, degree, intercept, count, knots, boundary)


def _flag(node: Call, given: dict[str, Node], name: str) -> bool:
    value = given.get(name, Name("FALSE"))
    if not (isinstance(value, Name) and value.name in _TRUTH):
        refuse(node, f"{name} is TRUE or FALSE")
    return _TRUTH[value.name]


def _whole(node: Call, given: dict[str, Node], name: str, least: int, most: int) -> int | None:
    if name not in given:
        return None
    value = given[name]
    if not (
        isinstance(value, Number) and value.value.is_integer() and least <= value.value <= most
    ):
        refuse(node, f"{name} is a whole number from {least} to {most:,}")
    return int(value.value)


def _numbers(node: Call, given: dict[str, Node], name: str) -> tuple[float, ...] | None:
    if name not in given:
        return None
    value = given[name]
    listed = isinstance(value, Call) and value.function == "c" and not value.keywords
    parts = value.arguments if isinstance(value, Call) and listed else (value,)
    return tuple(sorted(_number(node, name, part) for part in parts))


def _number(node: Call, name: str, value: Node) -> float:
    match unbracketed(value):
        case Number(number) if math.isfinite(number):
            return number
        case Call("-", (operand,)):
            return -_number(node, name, operand)
    refuse(node, f"{name} takes plain numbers")
