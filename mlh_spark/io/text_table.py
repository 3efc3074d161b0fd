"""Small tables for people: aligned text for a terminal, and HTML for a notebook."""

import html
import shutil
import sys
import textwrap
from collections.abc import Sequence

GAP = "  "


def terminal_width() -> int | None:
    """The columns of the terminal that standard output is; None for a file or a pipe."""
    is_terminal = getattr(sys.stdout, "isatty", bool)  # an embedded Python may have no stdout
    return shutil.get_terminal_size().columns if is_terminal() else None


def wrap(text: str, indent: int = 2) -> str:
    """Break a line between words where the terminal is too narrow, and indent what follows."""
    width = terminal_width()
    if width is None or len(text) <= width:
        return text
    return textwrap.fill(text, width, subsequent_indent=" " * indent, break_on_hyphens=False)


def format_value(value: object) -> str:
    """A float to five significant digits, a count with separators, and text without escapes."""
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.5g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def format_table(header: Sequence[str], rows: Sequence[Sequence[object]], left: int = 1) -> str:
    """Lay out `rows` under `header`: the first `left` columns flush left, the rest flush right.

    Columns that the terminal has no room for follow below, after the first `left` again.
    """
    lines = [[format_value(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    padded = [
        [
            text.ljust(width) if place < left else text.rjust(width)
            for place, (text, width) in enumerate(zip(line, widths, strict=True))
        ]
        for line in lines
    ]
    return "\n\n".join(
        "\n".join(GAP.join(line[place] for place in places).rstrip() for line in padded)
        for places in _column_groups(widths, left, terminal_width())
    )


def html_table(
    header: Sequence[str], rows: Sequence[Sequence[object]], left: int = 1, caption: str = ""
) -> str:
    """The same table as HTML. Every cell is escaped. An empty header gives no header row."""

    def line(tag: str, values: Sequence[object]) -> str:
        cells = (
            f'<{tag} style="text-align:{"left" if place < left else "right"}">'
            f"{html_text(value)}</{tag}>"
            for place, value in enumerate(values)
        )
        return f"<tr>{''.join(cells)}</tr>"

    style = "caption-side:top;text-align:left;font-weight:bold"
    title = f'<caption style="{style}">{html_text(caption)}</caption>' if caption else ""
    head = f"<thead>{line('th', header)}</thead>" if header else ""
    return f"<table>{title}{head}<tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"


def html_text(value: object) -> str:
    """A value as HTML that shows just its text."""
    return html.escape(format_value(value))


def html_block(*parts: str) -> str:
    """HTML for a notebook's cell. The classes keep MathJax from reading a label's $ as TeX."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _column_groups(widths: Sequence[int], left: int, room: int | None) -> list[list[int]]:
    """The columns to print together. Each group has the labels, and at least one other column."""
    labels = list(range(min(left, len(widths))))
    groups = [labels.copy()]
    for place in range(len(labels), len(widths)):
        needed = sum(widths[column] + len(GAP) for column in groups[-1]) + widths[place]
        if room is not None and needed > room and groups[-1] != labels:
            groups.append(labels.copy())
        groups[-1].append(place)
    return groups
