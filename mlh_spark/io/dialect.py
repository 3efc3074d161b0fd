"""Recognising the delimiter, the header and the decimal mark from the start of a text file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import dropwhile, filterfalse, islice, zip_longest
from typing import NamedTuple

from mlh_spark.arrays.buffers import strings
from mlh_spark.io.delimited import Delimited
from mlh_spark.io.formula_escaping import unescape_formulas
from mlh_spark.io.missing import NO_NUMBER
from mlh_spark.io.options import ReadOptions
from mlh_spark.io.text import TextEncoding

DELIMITERS = "\t;,|"  # in a tie the first wins: commas are the likeliest inside cells
SAMPLE_ROWS = 1000

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_NAMES_BETWEEN_SPACES = re.compile(r'"[^"\r\n]*"( "[^"\r\n]*")+[\r\n]')  # R's write.table


class Row(NamedTuple):
    cells: list[str]
    last_line: int

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)


class Mark(NamedTuple):
    """A point or a comma in a column of numbers."""

    sign: str
    certain: bool  # it cannot be a thousands separator
    example: str


class Sniffed(NamedTuple):
    dialect: Delimited
    title: str | None  # the first line above the header
    marks: dict[str, set[Mark]]
    repeated: list[str]  # names that the header has twice
    row_names: bool  # the header has no name for the first column
    words: list[str]  # the columns that hold more than numbers


def sniff(text: str, encoding: TextEncoding, options: ReadOptions) -> Sniffed | None:
    """The dialect of a file that starts with `text`; None if it has no header."""
    given = options.delimiter or ("\t" if options.format == "tsv" else None)
    if given is None and _NAMES_BETWEEN_SPACES.match(text):
        given = " "
    readings = {mark: _rows(text, mark, options.skip or 0) for mark in given or DELIMITERS}
    delimiter = max(readings, key=lambda mark: _regularity(readings[mark]))
    rows = readings[delimiter]
    if not rows:
        return None
    place = 0 if options.skip is not None else _find_header(rows)
    header, body = rows[place], rows[place + 1 :]
    row_names = _has_row_names(header, body, text, delimiter)
    names, repeated = _name_columns([""] * row_names + header.cells, body)
    padded = len(header.cells) > 1 and all(cell.startswith(" ") for cell in header.cells[1:])
    columns = zip_longest(*(row.cells for row in body), fillvalue="")
    values = {name: set(map(str.strip, cells)) for name, cells in zip(names, columns, strict=False)}
    return Sniffed(
        Delimited(encoding, delimiter, header.last_line, tuple(names), padded),
        delimiter.join(rows[0].cells).strip(delimiter) if place else None,
        {name: _marks(cells) for name, cells in values.items()},
        repeated,
        row_names,
        [name for name, cells in values.items() if holds_words(cells, options.na)],
    )


def holds_words(cells: Iterable[str], declared_missing: Collection[str]) -> bool:
    """Whether any cell is neither a number nor missing."""
    others = filterfalse(_NUMBER.fullmatch, cells)
    return any(cell not in declared_missing and not _is_gap(cell) for cell in others)


def choose_decimal(marks: Mapping[str, set[Mark]], semicolons: bool) -> tuple[str, dict[str, str]]:
    """The decimal mark of the files, and a message for each column that it leaves in doubt."""
    certain = {mark.sign for found in marks.values() for mark in found if mark.certain}
    decimal = "," if certain == {","} or ("," in certain and semicolons) else "."
    decided = decimal in certain or not semicolons
    doubts = {
        name: (
            f"column {name!r} has numbers such as {mark.example!r}, and the file does not show "
            f"whether {mark.sign!r} is the decimal mark; say --decimal . or --decimal ,"
        )
        for name, found in marks.items()
        for mark in sorted(found)
        if not decided or (mark.sign != decimal and (mark.sign == "," or not mark.certain))
    }
    return decimal, doubts


def _is_gap(cell: str) -> bool:
    return not cell or bool(re.match(NO_NUMBER, cell))  # compiled at first use, not at start-up


def _rows(text: str, delimiter: str, skip: int) -> list[Row]:
    """The first rows that are not empty."""
    reader = csv.reader(islice(io.StringIO(text, newline=""), skip, None), delimiter=delimiter)
    rows: list[Row] = []
    while len(rows) < SAMPLE_ROWS:
        try:
            cells = next(reader)
        except (StopIteration, csv.Error):  # the error is a very long cell: enough has been seen
            break
        if "".join(cells).strip():
            rows.append(Row(cells, skip + reader.line_num))
    return rows


def _usual_width(rows: Sequence[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (width > 1, widths[width], width), default=0)


def _regularity(rows: Sequence[Row]) -> float:
    """The share of rows that have the usual number of cells; 0 for a single column."""
    width = _usual_width(rows)
    usual = sum(len(row.cells) == width for row in rows)
    table = list(dropwhile(lambda row: len(row.cells) == 1, rows))
    stray_delimiters = len(table) < len(rows) and 2 * usual <= len(table)
    return usual / len(rows) if table and not stray_delimiters else 0.0


def _find_header(rows: Sequence[Row]) -> int:
    """The first row that is as wide as the table and mostly filled; titles are neither."""
    width = _usual_width(rows)
    usual = [row.filled for row in rows[:50] if len(row.cells) == width]
    for place, row in enumerate(rows[:50]):
        unnamed_first = not row.cells[0].strip()  # as pandas and R write an index
        nearly_as_wide = len(row.cells) >= width or row.filled >= max(max(usual, default=0), 2)
        if nearly_as_wide and 2 * (row.filled + unnamed_first) > max(usual, default=0):
            is_data = any(_NUMBER.fullmatch(cell.strip()) for cell in row.cells)
            return place - 1 if is_data and place and rows[place - 1].filled > 1 else place
    return 0


def _has_row_names(header: Row, body: Sequence[Row], text: str, delimiter: str) -> bool:
    """Whether each row starts with a name of its own, for which the header has no cell."""
    if {len(row.cells) for row in body} != {len(header.cells) + 1}:
        return False
    if not any(row.cells[-1].strip() for row in body):  # only a trailing delimiter
        return False
    # A decimal comma, or a space in a label, adds a cell too. But R quotes its row names.
    first_line = next(islice(io.StringIO(text, newline=""), header.last_line, None))
    if delimiter in ", " and not (first_line.startswith('"') and text.startswith('"')):
        return False
    return len({row.cells[0] for row in body}) == len(body)


def _name_columns(header: list[str], body: Sequence[Row]) -> tuple[list[str], list[str]]:
    """A distinct name for each column, and the names that had to be made distinct."""
    names = unescape_formulas(
        strings([cell.strip().strip("\ufeff") for cell in header])
    ).to_pylist()
    width = _usual_width(body) if body else len(names)
    used = max(
        (place + 1 for row in body for place, cell in enumerate(row.cells) if cell.strip()),
        default=0,
    )
    while len(names) > used and not names[-1]:
        names.pop()
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    distinct: dict[str, None] = {}
    for place, name in enumerate(names, 1):
        name = name or f"column_{place}"
        distinct[f"{name}_{place}" if name in distinct else name] = None
    trailing = width - len(names) if used <= len(names) else 0
    return [*distinct, *[""] * trailing], repeated


def _marks(cells: set[str]) -> set[Mark]:
    """What a column shows of the decimal mark, if it is mostly numbers."""
    numbers = sorted(filter(_NUMBER.fullmatch, cells))
    if not numbers or len(numbers) <= len([*filterfalse(_is_gap, cells.difference(numbers))]):
        return set()
    found = {}
    for number in numbers:
        sign = max(".,", key=number.rfind)
        if number.count(sign) == 1:
            certain = not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", number)
            found[sign, certain] = Mark(sign, certain, number)
    return set(found.values())
