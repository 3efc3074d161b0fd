"""Keeps labels such as `=1+1` from running in a spreadsheet, reversibly.

A cell is risky if, after any apostrophes, it starts like a formula and is not a negative number.
Writing puts one more apostrophe before a risky cell, and reading takes one away.
"""

import pyarrow as pa
import pyarrow.compute as pc

_FORMULA = r"^'*[=+\-@\t\r]"
_NEGATIVE = r"(?i)^'*-((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf|infinity)$"


def escape_formulas(cells: pa.Array) -> pa.Array:
    return _replace_risky(cells, 0, "'")


def unescape_formulas(cells: pa.Array) -> pa.Array:
    quoted = pc.starts_with(cells, "'")
    if not pc.any(quoted).as_py():
        return cells
    return pc.if_else(quoted, _replace_risky(cells, 1, ""), cells)


def _replace_risky(cells: pa.Array, length: int, replacement: str) -> pa.Array:
    formula = pc.match_substring_regex(cells, _FORMULA)
    if not pc.any(formula).as_py():
        return cells
    risky = pc.and_not(formula, pc.match_substring_regex(cells, _NEGATIVE))
    return pc.if_else(risky, pc.utf8_replace_slice(cells, 0, length, replacement), cells)
