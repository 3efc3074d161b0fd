"""What one column holds: how many numbers, words and missing values, and their labels."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.buffers import strings, to_arrow
from mlh_spark.encoding.validator import RowValidator
from mlh_spark.encoding.values import (
    as_numbers,
    dictionary_codes,
    looks_like_numbers,
    matches,
    read_labels,
)
from mlh_spark.formula.limits import MAX_COLUMNS
from mlh_spark.io.missing import NO_ID
from mlh_spark.io.options import Conventions

FEW_LABELS = 10  # up to this many, numbers mixed with text are categories

_MAX_SPELLINGS = 4 * MAX_COLUMNS  # a label may be stored in several ways


@dataclass(frozen=True)
class LabelCounts:
    """The rows of a column that hold one sort of value, by label while the labels are few."""

    rows: int
    labels: Counter[str] | None

    @property
    def distinct(self) -> int:
        return MAX_COLUMNS + 1 if self.labels is None else len(self.labels)

    def __add__(self, other: "LabelCounts") -> "LabelCounts":
        if self.labels is None or other.labels is None:
            return LabelCounts(self.rows + other.rows, None)
        return LabelCounts.of(self.rows + other.rows, self.labels + other.labels)

    @classmethod
    def of(cls, rows: int, labels: Counter[str]) -> "LabelCounts":
        return cls(rows, labels if len(labels) <= MAX_COLUMNS else None)


@dataclass(frozen=True)
class ColumnProfile:
    """What a column holds."""

    numbers: LabelCounts
    formatted: LabelCounts  # 1,234.50, (5) or 12%: numbers to the eye, but not to be guessed at
    words: LabelCounts
    blanks: LabelCounts  # NA and its like

    def __add__(self, other: "ColumnProfile") -> "ColumnProfile":
        return ColumnProfile(*(vars(self)[sort] + counts for sort, counts in vars(other).items()))

    @property
    def text(self) -> LabelCounts:
        return self.formatted + self.words

    @property
    def is_categorical(self) -> bool:
        """Whether it is labels, and not numbers with some stray text."""
        figures, words = self.numbers + self.formatted, self.words
        if not self.text.rows or figures.distinct + words.distinct <= FEW_LABELS:
            return self.text.rows > 0
        return (words.distinct, words.rows) >= (figures.distinct, figures.rows)

    @property
    def is_numeric_with_gaps(self) -> bool:
        """Whether, as ids, it is numbers but for some labels that stand for no id."""
        if not self.text.rows:
            return self.blanks.rows > 0
        if not self.numbers.rows or self.text.labels is None:
            return False
        return bool(matches(strings(list(self.text.labels)), NO_ID).all())


def profile_column(validator: RowValidator, name: str) -> ColumnProfile:
    codes, dictionary = dictionary_codes(validator.column(name))
    rows = np.bincount(codes + 1, validator.count * validator.present, len(dictionary) + 1)[1:]
    _, missing, stray = as_numbers(dictionary, validator.conventions)
    if pa.types.is_boolean(dictionary.type):
        stray = ~missing
    formatted = np.zeros(len(dictionary), bool)
    if stray.any():
        formatted = stray & looks_like_numbers(dictionary)
    sorts = (~missing & ~stray, formatted, stray & ~formatted, missing)
    return ColumnProfile(
        *(_label_counts(dictionary, rows * sort, validator.conventions) for sort in sorts)
    )


def _label_counts(dictionary: pa.Array, rows: np.ndarray, conventions: Conventions) -> LabelCounts:
    used = rows > 0
    if used.sum() > _MAX_SPELLINGS:
        return LabelCounts(int(rows.sum()), None)
    labels = read_labels(dictionary.filter(to_arrow(used)), conventions)
    counts = np.bincount(labels.codes + 1, rows[used], len(labels.dictionary) + 1)[1:].astype(int)
    found = dict(zip(labels.dictionary.to_pylist(), counts.tolist(), strict=True))
    return LabelCounts.of(int(counts.sum()), +Counter(found))
