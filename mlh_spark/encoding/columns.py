"""Find the column that a user means."""

import difflib
import unicodedata
from collections.abc import Sequence

from mlh_spark.encoding.frame import COUNT
from mlh_spark.errors import InputError

MAX_LISTED = 30


def find_column(names: Sequence[str], wanted: str) -> str:
    """The name that equals `wanted`, or else the only one that differs just in spaces or case."""
    names = [name for name in names if name != COUNT]
    matches = [name for name in names if name == wanted]
    matches = matches or [name for name in names if _plain(name) == _plain(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(
            f"{wanted!r} could mean any of the columns {listing(matches)}; "
            "give each column a name of its own and write it exactly"
        )
    spelling = {_plain(name): name for name in names}
    close = difflib.get_close_matches(_plain(wanted), spelling, n=1)
    hint = f" (did you mean {spelling[close[0]]!r}?)" if close else ""
    raise InputError(f"there is no column {wanted!r}{hint}; the columns are {listing(names)}")


def has_column(names: Sequence[str], wanted: str) -> bool:
    return any(_plain(name) == _plain(wanted) for name in names)


def listing(names: Sequence[str], limit: int = MAX_LISTED) -> str:
    """The first few names, quoted, for a message."""
    shown = ", ".join(quoted(name) for name in names[:limit]) or "(none)"
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def quoted(text: str, limit: int = 80) -> str:
    """A user's text, quoted on one line and cut short if it is long."""
    return repr(text if len(text) <= limit else text[:limit] + "…")


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).replace("\ufeff", "").split()).casefold()
