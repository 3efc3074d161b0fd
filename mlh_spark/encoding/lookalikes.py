"""Find labels that differ only in invisible or full-width characters.

They stay different labels, as they are in the user's other tools, and the fit warns of them.
"""

import operator
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.arrow import joined_bytes, plain_type
from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy
from mlh_spark.encoding.columns import find_column
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.values import matches, read_labels
from mlh_spark.io.options import Conventions

MAX_FORMS = 100_000  # of one column; with more, those that sort first are checked

_INVISIBLE = r"\p{Cf}\x00-\x08\x0E-\x1F\x7F\x{34F}\x{115F}\x{1160}\x{3164}\x{FE00}-\x{FE0F}\x{FFA0}"
_SPACE = r"\t-\r\x{85}\x{A0}\x{1680}\x{2000}-\x{200A}\x{2028}\x{2029}\x{202F}\x{205F}\x{3000}"
_HYPHEN = r"\x{2010}\x{2011}"
_IRREGULAR = rf"[{_INVISIBLE}{_SPACE}{_HYPHEN}\x{{FF01}}-\x{{FFEE}}]|  "

Forms = Mapping[str, frozenset[str]]
"""For each column, how its irregular labels look."""


def irregular_forms(column: pa.ChunkedArray) -> frozenset[str]:
    """How the labels that have such characters look. Plain ASCII costs one scan of its bytes."""
    forms: set[str] = set()
    for chunk in column.chunks if plain_type(column.type) == pa.string() else ():
        text = (chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk).drop_null()
        if len(text) and not _is_plain(joined_bytes(text)):
            text = pc.utf8_trim_whitespace(text.unique())
            forms.update(_look(text.filter(to_arrow(matches(text, _IRREGULAR)))).to_pylist())
    return _bounded(forms)


def merge_forms(first: Forms, second: Forms) -> Forms:
    return {name: _bounded(forms | second[name]) for name, forms in first.items()}


def lookalike_warnings(tally: Frame, forms: Forms) -> Iterator[str]:
    """A warning for each column in which two labels look alike. It takes a pass if any may."""
    wanted = {name: strings(sorted(found)) for name, found in forms.items() if found}
    if not wanted:
        return
    labels = tally.fold(partial(_labels_like, wanted, tally.conventions), operator.or_)
    groups = defaultdict(list)
    for name, form, label in sorted(labels or ()):
        groups[name, form].append(label)
    for name in wanted:
        if alike := [group for (own, _), group in groups.items() if own == name and len(group) > 1]:
            first, second = (_revealed(label) for label in alike[0][:2])
            yield (
                f"column {name!r} has {sum(map(len, alike)):,} labels that differ from another "
                f"only in invisible or full-width characters, such as {first} and {second}; each "
                "is read as a label of its own, so respell them if they mean the same"
            )


def _labels_like(
    wanted: Mapping[str, pa.Array], conventions: Conventions, table: pa.Table
) -> set[tuple[str, str, str]]:
    found: set[tuple[str, str, str]] = set()
    for name, forms in wanted.items():
        codes, dictionary, _ = read_labels(
            table[find_column(table.column_names, name)], conventions
        )
        looks = _look(dictionary)
        occurs = np.bincount(codes + 1, minlength=len(dictionary) + 1)[1:] > 0
        chosen = to_arrow(occurs & to_numpy(pc.is_in(looks, value_set=forms)))
        pairs = zip(*(text.filter(chosen).to_pylist() for text in (looks, dictionary)), strict=True)
        found.update((name, form, label) for form, label in pairs)
    return found


def _is_plain(content: bytes) -> bool:
    letters = np.frombuffer(content, np.uint8)
    return letters.min(initial=32) >= 32 and letters.max(initial=32) < 127 and b"  " not in content


def _look(text: pa.Array) -> pa.Array:
    """One form for all the labels that look alike."""
    text = pc.utf8_normalize(pc.replace_substring_regex(text, f"[{_INVISIBLE}]", ""), "NFKD")
    text = pc.replace_substring_regex(text, f"[{_HYPHEN}]", "-")
    return pc.utf8_trim_whitespace(pc.replace_substring_regex(text, f"[ {_SPACE}]+", " "))


def _bounded(forms: set[str] | frozenset[str]) -> frozenset[str]:
    return frozenset(forms if len(forms) <= MAX_FORMS else sorted(forms)[:MAX_FORMS])


def _revealed(label: str) -> str:
    """The label in quotes, with escapes for all that is not ASCII if it has such characters."""
    return (ascii if matches(strings([label]), _IRREGULAR)[0] else repr)(label[:80])
