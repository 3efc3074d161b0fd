"""The fixed-effect columns with each large factor packed into one column of codes.

A packed matrix has the dense columns first. Then each coded term has a column that says which of
its indicators is 1: that column's place in `Packing.order`, plus 1, or 0 where none is.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlh_spark.core.coded_matrix import CodedMatrix
from mlh_spark.formula.design import Categories, DesignColumn, design_matrix
from mlh_spark.formula.terms import Variable

FEWEST_COLUMNS = 16  # of a term that is worth coding
MOST_COMBINATIONS = 1 << 16  # of its factors' categories


class CodedTerm(NamedTuple):
    """A factor, or an interaction of factors alone."""

    variables: tuple[Variable, ...]
    codes: np.ndarray  # by their categories' places; each axis ends with 0, for an unseen one


@dataclass(frozen=True)
class Packing:
    dense: list[DesignColumn]
    terms: list[CodedTerm]
    order: np.ndarray  # (p,) the design's columns: the dense ones, then each coded term's

    @staticmethod
    def of(columns: Sequence[DesignColumn], categories: Categories) -> "Packing":
        by_term = defaultdict(list)
        for place, column in enumerate(columns):
            variables = sorted((variable for variable, _ in column.parts), key=lambda v: v.text)
            if variables and all(variable in categories for variable in variables):
                by_term[tuple(variables)].append(place)
        coded = {
            term: places
            for term, places in by_term.items()
            if len(places) >= FEWEST_COLUMNS
            and math.prod(len(categories[variable]) for variable in term) <= MOST_COMBINATIONS
        }
        order = sorted(set(range(len(columns))).difference(*coded.values()))
        dense, terms = [columns[place] for place in order], []
        for term, places in coded.items():
            codes = np.zeros([len(categories[variable]) + 1 for variable in term])
            for place in places:
                order.append(place)
                codes[tuple(map(dict(columns[place].parts).get, term))] = len(order)
            terms.append(CodedTerm(term, codes))
        return Packing(dense, terms, np.array(order, np.intp))

    @property
    def width(self) -> int:
        """The columns of a packed matrix."""
        return len(self.dense) + len(self.terms)

    def pack(self, values: Mapping[Variable, np.ndarray], rows: int) -> np.ndarray:
        """(rows, width), as `design_matrix` gives (rows, p)."""
        dense = design_matrix(self.dense, values, rows)
        codes = [term.codes[tuple(values[v] for v in term.variables)] for term in self.terms]
        return np.vstack([dense.T, *codes]).T if codes else dense

    def times(self, packed: np.ndarray, basis: np.ndarray) -> CodedMatrix:
        """The design's columns @ `basis`."""
        count = len(self.dense)
        codes = np.subtract(packed[:, count:].T, 1, dtype=np.int32, casting="unsafe", order="C")
        return CodedMatrix(packed[:, :count], codes, basis[self.order])
