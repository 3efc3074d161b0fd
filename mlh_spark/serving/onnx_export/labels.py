"""The spelling of labels, which `encoding.values` defines, in ONNX's operators on strings.

Those can match, split and join, but not replace. A batch of ordinary labels costs one match.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from mlh_spark.arrays.buffers import strings
from mlh_spark.encoding.values import BIG_FLOAT, TIMESTAMP, WHOLE_FLOAT, read_labels
from mlh_spark.io.options import Conventions
from mlh_spark.serving.onnx_export.graph import TEXT, Tensor

INEXACT = "\ufdd0inexact"  # stands for an id that was printed as too large a float
_EDGE = "\ufdd1\ufdd2"  # marks a text's end while it is split; Unicode keeps these out of texts
_SPACES = [space for space in map(chr, range(0x3001)) if space.isspace()]
_SPACE = "[" + "".join(f"\\x{{{ord(space):x}}}" for space in _SPACES) + "]"
_PADDED = rf"(?s:{_SPACE}.*|.*{_SPACE})"
_DATE, _CLOCK = r"\d{4}-\d\d-\d\d", r"\d\d:\d\d:\d\d"
_LOGICAL = "True|TRUE|False|FALSE"
_MOST_SPACES = 2**20


def canonical(text: Any, known: Sequence[str]) -> Tensor:
    """The labels that texts stand for. `known` are the model's own."""
    graph = text.graph

    def respell(text: Any) -> Tensor:
        text = graph.rewrite(text, _PADDED, _trim_once, _MOST_SPACES)
        text = graph.rewrite(text, BIG_FLOAT, lambda text: _expand_float(text, known))
        text = graph.rewrite(text, WHOLE_FLOAT, _whole_part)
        text = graph.rewrite(text, TIMESTAMP, _plain_time)
        return graph.rewrite(
            text, _LOGICAL, lambda text: _choose(text.matches("T.*"), "true", "false")
        )

    unusual = "|".join([_PADDED, BIG_FLOAT, WHOLE_FLOAT, TIMESTAMP, _LOGICAL])
    return graph.rewrite(text, unusual, respell)


def label_places(text: Tensor, labels: Sequence[str]) -> Tensor:
    """Each text's place among the labels, or −1. Decomposed accents find the composed label."""
    places = {label: place for place, label in enumerate(labels)}
    decomposed = {
        unicodedata.normalize("NFD", label): place
        for label, place in places.items()
        if not label.isascii()
    }
    readings = zip(decomposed.items(), _read(list(decomposed)), strict=True)
    aliases = {alias: place for (alias, place), label in readings if label == labels[place]}
    return text.look_up(aliases | places)


def spelled_numbers(text: Any) -> Any:
    """The number that each text spells, or NaN."""
    plain = text.matches(r"[+-]?(\d{1,100}\.?\d{0,100}|\.\d{1,100})([eE][+-]?0?\d\d?)?")
    return _choose(plain, _choose(plain, text, "0").astype(float), np.nan)


def _read(texts: Sequence[str]) -> list[str | None]:
    return read_labels(strings(texts), Conventions()).array().to_pylist()


def _choose(flags: Any, chosen: Any, other: Any) -> Any:
    return np.where(flags, chosen, other)


def _concatenate(*parts: Any) -> Tensor:
    graph = next(part.graph for part in parts if isinstance(part, Tensor))
    joined = parts[0]
    for part in parts[1:]:
        joined = graph.add("StringConcat", [joined, part], TEXT)
    return joined


def _split(text: Tensor, mark: str) -> tuple[Tensor, Tensor]:
    """What comes before the first mark, and after it. Some text must have one, or be nonempty."""
    graph = text.graph
    name, _ = graph.add_many("StringSplit", [text], 2, delimiter=mark, maxsplit=1)
    pieces = Tensor(graph, name, TEXT)
    return pieces.take(0, axis=1), pieces.take(-1, axis=1)


def _before(text: Tensor, mark: str) -> Tensor:
    return _split(_concatenate(text, mark), mark)[0]


def _without_suffix(text: Tensor, suffix: str) -> Tensor:
    return _before(_before(_concatenate(text, _EDGE), suffix + _EDGE), _EDGE)


def _without_prefix(text: Tensor, prefix: str) -> Tensor:
    return _split(_concatenate(_EDGE, text), _EDGE + prefix)[1]


def _trim_once(text: Tensor) -> Tensor:
    for space in _SPACES:
        code = f"\\x{{{ord(space):x}}}"
        text = text.graph.rewrite(text, f"(?s){code}.*", lambda x: _without_prefix(x, space))  # noqa: B023
        text = text.graph.rewrite(text, f"(?s).*{code}", lambda x: _without_suffix(x, space))  # noqa: B023
    return text


def _whole_part(text: Tensor) -> Tensor:
    return _choose(text.matches(r"-0\..*"), "0", _before(text, "."))


def _expand_float(text: Tensor, known: Sequence[str]) -> Tensor:
    """`1e+05` is `100000`. One that is not whole matters only if it is among the known labels."""
    value = spelled_numbers(text)
    small = np.abs(value) < 2.0**53
    fractions = [label for label in known if re.fullmatch(r"-?[1-9]\d*\.\d+(e\+\d\d)?", label)]
    readings = zip(fractions, _read([f"{float(x):.17e}" for x in fractions]), strict=True)
    fractions = [label for label, reading in readings if reading == label]
    place = value.look_up({float(label): place for place, label in enumerate(fractions)})
    other = _choose(place >= 0, text.graph.constant([*fractions, ""]).take(place), text)
    whole = _choose(small, value, 0.0).astype(np.int64).astype(TEXT)
    return _choose(small, _choose(value == np.floor(value), whole, other), INEXACT)


def _plain_time(text: Tensor) -> Tensor:
    """With a space for the T, and with no zone, no needless zeros, and no clock at midnight."""
    graph = text.graph
    text = _before(_before(text, "Z"), "+")
    day, clock = _split(_concatenate(text, _EDGE), "T")
    text = _choose(text.matches(".*T.*"), _concatenate(day, " ", _before(clock, _EDGE)), text)
    time = f"{_DATE} {_CLOCK}"
    text = graph.rewrite(text, rf"{time}\.0+", lambda text: _before(text, "."))
    text = graph.rewrite(text, rf"{time}\.\d*0", lambda text: _without_suffix(text, "0"), 100)
    return graph.rewrite(text, f"{_DATE} 00:00:00", lambda text: _before(text, " "))
