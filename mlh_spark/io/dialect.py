"""Recognising the delimiter, the header and the decimal mark from the start of a text file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import dropwhile, islice, zip_longest
from typing import NamedTuple

from mlh_spark.arrays.buffers import strings
from mlh_spark.io.delimited import Delimited
from mlh_spark.io.formula_escaping import unescape_formulas
from mlh_spark.io.options import ReadOptions
from mlh_spark.io.text import TextEncoding

DELIMITERS = "\t;,|"  # in a tie the first wins: commas are the likeliest inside cells
SAMPLE_ROWS = 1000

_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?")
_GAPS = {"", "NA", "NaN", "nan", "null", "NULL", "\\N"}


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


def sniff(text: str, encoding: TextEncoding, options: ReadOptions) -> Sniffed | None:
    """The dialect of a file that starts with `text`; None if it has no header."""
    given = options.delimiter or ("\t" if options.format == "tsv" else None)
    readings = {mark: _rows(text, mark, options.skip or 0) for mark in given or DELIMITERS}
    delimiter = max(readings, key=lambda mark: _regularity(readings[mark]))
    rows = readings[delimiter]
    if not rows:
        return None
    place = 0 if options.skip is not None else _find_header(rows)
    header, body = rows[place], rows[place + 1 :]
    names, repeated = _name_columns(header.cells, body)
    padded = len(header.cells) > 1 and all(cell.startswith(" ") for cell in header.cells[1:])
    columns = zip_longest(*(row.cells for row in body), fillvalue="")
    return Sniffed(
        Delimited(encoding, delimiter, header.last_line, tuple(names), padded),
        delimiter.join(rows[0].cells).strip(delimiter) if place else None,
        {name: _marks(cells) for name, cells in zip(names, columns, strict=False)},
        repeated,
    )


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


def _marks(cells: Sequence[str]) -> set[Mark]:
    """What a column shows of the decimal mark, if it is mostly numbers."""
    values = {cell.strip() for cell in cells} - _GAPS
    numbers = sorted(filter(_NUMBER.fullmatch, values))
    if 2 * len(numbers) <= len(values):
        return set()
    found = {}
    for number in numbers:
        sign = max(".,", key=number.rfind)
        if number.count(sign) == 1:
            certain = not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", number)
            found[sign, certain] = Mark(sign, certain, number)
    return set(found.values())
