"""Read a column as numbers or as labels, with the same result whether it came typed or as text.

The work is done on a column's distinct values wherever they are known. A duration is its days.
"""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlh_spark.arrays.arrow import decimal_text
from mlh_spark.arrays.buffers import strings, to_arrow, to_numpy
from mlh_spark.arrays.times import in_days, time_text
from mlh_spark.errors import InputError
from mlh_spark.io.missing import NO_ID, NO_NUMBER
from mlh_spark.io.options import Conventions

Column: TypeAlias = pa.Array | pa.ChunkedArray

INEXACT_LABEL = (
    "a floating-point number too large to be an exact id (store ids as text or integers)"
)

_NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_THOUSANDS = r"^[+-]?[1-9]\d{0,2}\.\d{3}$"  # 1.234 beside decimal commas is 1234 to some
_FORMATTED = r"^[-+(]?[$€£]?\d+([,.'\pZ]\d{3})*([.,]\d+)?(\pZ?[%€$£]|\pZ\pL{1,4})?[-)]?$"
BIG_FLOAT = r"^-?[1-9]((\.\d+[eE]\+?|[eE]\+)\d\d?|\d{15}\.0)$"  # as R, pandas and Spark print one
WHOLE_FLOAT = r"^(0|-?[1-9]\d*)\.0+$|^-(0)\.0+$"
TIMESTAMP = r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:(\.\d*[1-9])0*|\.0+)?(?:Z|\+00:?00)?$"
_DECOMPOSED = r"[\p{M}\x{1100}-\x{11FF}\x{2126}\x{212A}\x{212B}\x{F900}-\x{FAFF}]"
_MAY_CHANGE = r"^(-?\d+([.,]\d+([eE].*)?|[eE]\+.*)|\d{4}-.*:.*|True|TRUE|False|FALSE)$"
_SMALL_RANGE = 4096


class Numbers(NamedTuple):
    """A column read as numbers. Infinities are values: the caller judges them."""

    values: np.ndarray  # float64; NaN where missing or stray
    missing: np.ndarray
    stray: np.ndarray  # text that is not a number


class Labels(NamedTuple):
    """A column read as labels. Some labels of the dictionary may not occur."""

    codes: np.ndarray  # (n,) int32 places in `dictionary`; -1 where missing
    dictionary: pa.Array  # distinct strings
    inexact: np.ndarray  # for each label: it comes from a float that may have lost digits

    def array(self, valid: np.ndarray | None = None) -> pa.DictionaryArray:
        """The labels as an Arrow array, null where missing or not `valid`."""
        valid = self.codes >= 0 if valid is None else valid & (self.codes >= 0)
        indices = to_arrow(self.codes if valid.all() else np.where(valid, self.codes, 0), valid)
        return pa.DictionaryArray.from_arrays(indices, self.dictionary, safe=False)

    def without(self, flags: np.ndarray) -> "Labels":
        """The same column with the flagged labels made missing."""
        return self._replace(codes=np.where(self.rows_where(flags), -1, self.codes))

    def rows_where(self, flags: np.ndarray) -> np.ndarray:
        """For each row, whether it has one of the flagged labels."""
        if not flags.any():
            return np.zeros(len(self.codes), bool)
        return np.append(flags, False)[self.codes]


def as_numbers(column: Column, conventions: Conventions, *, logical: bool = False) -> Numbers:
    """Read numbers. With `logical`, the texts `true` and `false` are 1 and 0, as booleans are."""
    if pa.types.is_dictionary(column.type):
        codes, dictionary = dictionary_codes(column)
        values, _, stray = as_numbers(dictionary, conventions, logical=logical)
        values, stray = np.append(values, np.nan)[codes], np.append(stray, False)[codes]
    elif pa.types.is_duration(column.type):
        values, stray = to_numpy(in_days(_whole(column)), np.nan), np.zeros(len(column), bool)
    elif is_numeric(column.type) or pa.types.is_boolean(column.type):
        array = _whole(column)
        array = array.cast(pa.string()) if pa.types.is_decimal(array.type) else array
        values = to_numpy(array.cast(pa.float64(), safe=False), np.nan)
        values, stray = _without_declared(values, conventions), np.zeros(len(values), bool)
    else:
        values, stray = _parse(_text(_whole(column)), conventions, logical)
        values = _without_declared(values, conventions)
    return Numbers(values, np.isnan(values) & ~stray, stray)


def as_labels(column: Column, conventions: Conventions, name: str = "") -> pa.DictionaryArray:
    """Read labels: canonical text, null where missing. `name` is the column's, for the error."""
    labels = read_labels(column, conventions)
    inexact = labels.rows_where(labels.inexact)
    if inexact.any():
        example = labels.dictionary[int(labels.codes[inexact.argmax()])].as_py()
        subject = f"column {name!r}" if name else "a column of labels"
        raise InputError(f"{subject} holds {example}, {INEXACT_LABEL}")
    return labels.array()


def read_labels(column: Column, conventions: Conventions) -> Labels:
    """Like `as_labels`, but marks inexact ids and leaves the judgement to the caller."""
    codes, distinct = dictionary_codes(column)
    text, inexact = _canonical(distinct, conventions.decimal)
    absent = to_numpy(pc.binary_length(text)) == 0
    if conventions.missing:
        declared, _ = _canonical(strings(conventions.missing), conventions.decimal)
        absent |= to_numpy(pc.is_in(text, value_set=declared))
    encoded = text.filter(to_arrow(~absent)).dictionary_encode()
    place = np.full(len(text) + 1, -1, np.int32)
    place[:-1][~absent] = to_numpy(encoded.indices)
    flags = np.zeros(len(encoded.dictionary), bool)
    flags[place[:-1][inexact & ~absent]] = True
    if len(encoded.dictionary) < len(text):
        codes = place[codes]
    return Labels(codes, encoded.dictionary, flags)


def canonical_label(text: str, decimal: str = ".") -> str:
    """The label that this text would be in a column."""
    return _canonical(strings([text]), decimal)[0][0].as_py()


def dictionary_codes(column: Column) -> tuple[np.ndarray, pa.Array]:
    """Each row's place (int32, -1 for null) among stored values, of which some may not occur."""
    if pa.types.is_duration(column.type):
        column = in_days(_whole(column))
    if pa.types.is_signed_integer(column.type) and len(column) and not column.null_count:
        numbers = to_numpy(_whole(column))
        low, high = int(numbers.min()), int(numbers.max())
        if high - low < min(len(numbers), _SMALL_RANGE):  # no need to hash
            codes = np.subtract(numbers, low, dtype=np.int64).astype(np.int32)
            return codes, to_arrow(low + np.arange(high - low + 1))
    if not pa.types.is_dictionary(column.type):
        if not is_numeric(column.type) and not _is_string(column.type):
            column = _text(_whole(column))
        column = column.dictionary_encode()
    elif isinstance(column, pa.ChunkedArray) and column.num_chunks > 1:
        column = column.cast(pa.dictionary(pa.int32(), column.type.value_type))
    array = _whole(column)
    return to_numpy(array.indices.cast(pa.int32()), -1), array.dictionary


def has_blank_labels(column: pa.ChunkedArray) -> bool:
    """Whether `NA` or its like may be among the labels. It looks only at dictionaries, if any."""
    coded = pa.types.is_dictionary(column.type)
    parts = (chunk.dictionary if coded else chunk.unique() for chunk in column.chunks)
    texts = (pc.utf8_trim_whitespace(_text(part)) for part in parts)
    return any(
        (matches(text, NO_ID) & (to_numpy(pc.binary_length(text)) > 0)).any() for text in texts
    )


def looks_like_numbers(column: Column) -> np.ndarray:
    """Which values are numbers to the eye, as 1,234.50, (5), 12% and 40 ms are."""
    codes, distinct = dictionary_codes(column)
    return np.append(matches(_text(distinct), _FORMATTED), False)[codes]


def is_numeric(kind: pa.DataType) -> bool:
    """Whether a column of this type holds numbers as such."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration
    return any(test(kind) for test in tests)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """For each string, whether the regular expression is found in it; false for null."""
    return to_numpy(pc.match_substring_regex(text, pattern))


def _is_string(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _whole(column: Column) -> pa.Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 0:
        return pa.nulls(0, column.type)
    return column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)


def _text(array: pa.Array) -> pa.Array:
    if pa.types.is_time(array.type):
        return time_text(array)
    if pa.types.is_timestamp(array.type):
        array = array.cast(pa.timestamp(array.type.unit))  # in UTC, if it has a zone
    try:
        return array.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"a column of type {array.type} holds neither numbers nor text") from None


def _parse(text: pa.Array, conventions: Conventions, logical: bool) -> tuple[np.ndarray, ...]:
    """The numbers that the strings spell, and which strings are stray text."""
    if conventions.decimal == ".":
        try:
            return to_numpy(text.cast(pa.float64()), np.nan), np.zeros(len(text), bool)
        except pa.ArrowInvalid:
            pass  # not all are plain numbers: look at each
    text = pc.utf8_trim_whitespace(text)
    missing = to_numpy(text.is_null()) | matches(text, NO_NUMBER)
    missing |= to_numpy(pc.is_in(text, value_set=strings(conventions.missing)))
    number = ~missing
    if conventions.decimal != ".":
        number &= ~matches(text, _THOUSANDS)
        text = pc.replace_substring(text, conventions.decimal, ".")
    text = pc.replace_substring(text, "−", "-")
    number &= matches(text, _NUMBER)
    values = np.full(len(text), np.nan)
    values[number] = to_numpy(text.filter(to_arrow(number)).cast(pa.float64()))
    if logical:
        values[matches(text, "(?i)^true$") & ~missing] = 1
        values[matches(text, "(?i)^false$") & ~missing] = 0
    return values, np.isnan(values) & ~missing


def _without_declared(values: np.ndarray, conventions: Conventions) -> np.ndarray:
    """Blank the numbers that the user declared missing, however the column spells them."""
    if not conventions.missing:
        return values
    declared, _ = _parse(strings(conventions.missing), Conventions(conventions.decimal), False)
    return np.where(np.isin(values, declared), np.nan, values)


def _canonical(values: pa.Array, decimal: str) -> tuple[pa.Array, np.ndarray]:
    """One spelling for each value, and which of them are floats too large to be exact."""
    if pa.types.is_floating(values.type):
        return _float_labels(values)
    inexact = np.zeros(len(values), bool)
    if pa.types.is_decimal(values.type):
        return decimal_text(values), inexact
    text = pc.utf8_trim_whitespace(_text(values))
    suspect = matches(text, _MAY_CHANGE) | ~to_numpy(pc.string_is_ascii(text), True)
    if suspect.any():
        respelled, inexact[suspect] = _respell(text.filter(to_arrow(suspect)), decimal)
        text = pc.replace_with_mask(text, to_arrow(suspect), respelled)
    return text, inexact


def _float_labels(values: pa.Array) -> tuple[pa.Array, np.ndarray]:
    numbers = to_numpy(values, np.nan)
    small = np.abs(numbers) < 2.0 ** (np.finfo(numbers.dtype).nmant + 1)
    whole = small & (numbers == np.floor(numbers))
    integers = to_arrow(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
    others = to_arrow(numbers, ~np.isnan(numbers)).cast(pa.string())
    return pc.if_else(to_arrow(whole), integers, others), ~small & ~np.isnan(numbers)


def _respell(text: pa.Array, decimal: str) -> tuple[pa.Array, np.ndarray]:
    """Undo the ways in which programs print whole floats, booleans, times and accents.

    `serving.onnx_export.labels` does the same in a graph.
    """
    if decimal != ".":
        text = _replace(text, rf"^(-?\d+){re.escape(decimal)}(\d+)$", r"\1.\2")
    inexact = np.zeros(len(text), bool)
    floats = matches(text, BIG_FLOAT)
    if floats.any():
        spelled, inexact[floats] = _float_labels(text.filter(to_arrow(floats)).cast(pa.float64()))
        text = pc.replace_with_mask(text, to_arrow(floats), spelled)
    text = _replace(text, WHOLE_FLOAT, r"\1\2")
    text = _replace(text, TIMESTAMP, r"\1 \2\3")
    text = _replace(text, r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1")
    text = _change(text, "^(True|TRUE|False|FALSE)$", pc.ascii_lower)
    return _change(text, _DECOMPOSED, _compose), inexact


def _replace(text: pa.Array, pattern: str, replacement: str) -> pa.Array:
    return _change(
        text, pattern, lambda hits: pc.replace_substring_regex(hits, pattern, replacement)
    )


def _change(text: pa.Array, pattern: str, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    hit = matches(text, pattern)
    if not hit.any():
        return text
    return pc.replace_with_mask(text, to_arrow(hit), change(text.filter(to_arrow(hit))))


def _compose(text: pa.Array) -> pa.Array:
    """Unicode form NFC. Arrow's own `utf8_normalize` does not compose in every release."""
    return strings([unicodedata.normalize("NFC", label) for label in text.to_pylist()])
