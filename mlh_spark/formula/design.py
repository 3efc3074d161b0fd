"""The design columns that terms stand for, by R's rules for treatment contrasts."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlh_spark.errors import InputError
from mlh_spark.formula.limits import MAX_COLUMNS
from mlh_spark.formula.terms import Term, Terms, Variable

Categories = Mapping[Variable, Sequence[str]]
"""The labels of each categorical variable, the reference first. Other variables are numbers."""


@dataclass(frozen=True)
class DesignColumn:
    """A product of numeric variables and indicators; the empty product is the intercept."""

    name: str
    parts: frozenset[tuple[Variable, int | None]]  # with the place of a category or curve column


INTERCEPT = DesignColumn("Intercept", frozenset())


def design_columns(terms: Terms, categories: Categories) -> list[DesignColumn]:
    """The columns of R's `model.matrix`, in its order. Too many are refused before any is made."""
    codings = _codings(terms, categories)
    sizes = [math.prod(map(len, coding)) for coding in codings]
    if sum(sizes) + terms.intercept > MAX_COLUMNS:
        widest = terms.terms[sizes.index(max(sizes))]
        raise too_many_columns([v for v in widest if v in categories] or widest)
    columns = [INTERCEPT] if terms.intercept else []
    for term, coding in zip(terms.terms, codings, strict=True):
        for places in itertools.product(*reversed(coding)):  # the first variable varies fastest
            parts = list(zip(term, reversed(places), strict=True))
            names = [_part_name(variable, place, categories) for variable, place in parts]
            columns.append(DesignColumn(":".join(names), frozenset(parts)))
    return columns


def design_matrix(
    columns: Sequence[DesignColumn], values: Mapping[Variable, np.ndarray], rows: int
) -> np.ndarray:
    """(rows, columns), from each variable's numbers or the places of its categories."""
    matrix = np.ones((len(columns), rows))
    indexed = {v for column in columns for v, place in column.parts if place is not None}
    with np.errstate(over="ignore", invalid="ignore"):
        curves = {v: curve.columns(values[v]) for v in indexed if (curve := v.curve)}
        for product, column in zip(matrix, columns, strict=True):
            for variable, place in sorted(column.parts, key=lambda part: part[0].text):
                if place is None:
                    product *= values[variable]
                elif variable in curves:
                    product *= curves[variable][place]
                else:
                    product *= values[variable] == place
    return matrix.T


def too_many_columns(variables: Sequence[Variable]) -> InputError:
    """The error for a term that takes the design past its limit."""
    name = ":".join(variable.name for variable in variables)
    grouping = ":".join(column for variable in variables for column in variable.expression.columns)
    return InputError(
        f"with {name!r} the model would have more than {MAX_COLUMNS:,} design columns, the limit; "
        f"if its labels are ids, make it a level of the hierarchy: (1 | {grouping})"
    )


def _part_name(variable: Variable, place: int | None, categories: Categories) -> str:
    basis = variable.basis
    if place is None or (basis and basis.width == 1):
        return variable.name
    return f"{variable.name}[{place + 1 if basis else categories[variable][place]}]"


def _codings(terms: Terms, categories: Categories) -> list[list[Sequence[int | None]]]:
    """For each variable of each term, the places that get a column; `[None]` for a number.

    A factor loses its reference where the rest of its term is covered by an earlier term. In a
    model with no intercept, the very first factor keeps it in any case.
    """
    numbers = {variable: place for place, variable in enumerate(terms.variables)}
    earlier: list[set[int]] = [set()]
    spare = not terms.intercept

    def coding(term: Term, variable: Variable) -> Sequence[int | None]:
        nonlocal spare
        if basis := variable.basis:
            return range(basis.width)
        if variable not in categories:
            return [None]
        rest = {numbers[other] for other in term} - {numbers[variable]}
        contrast = not spare and any(rest <= before for before in earlier)
        spare = False
        return range(contrast, len(categories[variable]))

    codings = []
    for term in terms.terms:
        codings.append([coding(term, variable) for variable in term])
        earlier.append({numbers[variable] for variable in term})
    return codings
