"""The first pass over the data: which columns are numbers, and the labels of the others."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.arrow import empty_table
from mlh_spark.arrays.buffers import strings, to_arrow
from mlh_spark.encoding.columns import find_column, listing
from mlh_spark.encoding.covariates import UNSEEN, Factor
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.responses import BinaryLabels, synonyms
from mlh_spark.encoding.specification import Specification
from mlh_spark.encoding.validator import RowValidator
from mlh_spark.encoding.values import (
    as_numbers,
    canonical_label,
    dictionary_codes,
    has_blank_labels,
    is_numeric,
    looks_like_numbers,
    matches,
    read_labels,
)
from mlh_spark.errors import InputError
from mlh_spark.formula.design import too_many_columns
from mlh_spark.formula.limits import MAX_COLUMNS
from mlh_spark.formula.terms import Variable
from mlh_spark.io.options import Conventions

FEW_LABELS = 10  # up to this many, numbers mixed with text are categories

_MAX_SPELLINGS = 4 * MAX_COLUMNS  # a label may be stored in several ways
_DATE = r"^\d{4}-\d\d-\d\d"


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


@dataclass(frozen=True)
class TableProfile:
    """The profiles of some columns, and which key columns may hold `NA` or its like."""

    profiles: dict[str, ColumnProfile]
    doubtful_keys: frozenset[str]

    def __add__(self, other: "TableProfile") -> "TableProfile":
        profiles = {name: profile + other.profiles[name] for name, profile in self.profiles.items()}
        return TableProfile(profiles, self.doubtful_keys | other.doubtful_keys)


def first_encoding(tally: Frame, spec: Specification) -> tuple[Encoding, list[str]]:
    """An encoding with every label that occurs and the levels as written, and its warnings."""
    formula, schema = spec.parsed, tally.schema
    typed = {
        name: is_numeric(schema.field(find_column(schema.names, name)).type)
        for name in spec.observed_names
    }
    variables = [
        variable
        for variable in formula.variables
        if variable.categorical or (variable.expression.is_column and not typed[variable.name])
    ]
    names = [variable.name for variable in variables]
    response = formula.response[0]
    labelled = spec.is_binary and response.is_column
    keys = [name for name in formula.grouping_columns if not typed[name]]
    table_profile = _profile_columns(tally, spec, names + [response.name] * labelled, keys)

    warnings: list[str] = []
    factors = {}
    for variable in variables:
        profile = table_profile.profiles[variable.name]
        if variable.categorical or profile.is_categorical:
            factors[variable] = _factor(variable, profile, tally.conventions)
            warnings += _category_warning(variable, profile) + _blank_warning(
                variable.name, profile
            )
    numeric_keys = []
    if doubtful := [name for name in keys if name in table_profile.doubtful_keys]:
        for name, profile in _profile_columns(tally, spec, doubtful, []).profiles.items():
            numeric_keys += [name] if profile.blanks.rows and not profile.text.rows else []
            warnings += _blank_warning(name, profile)
    outcomes = None
    if labelled:
        outcomes = _outcomes(spec, table_profile.profiles[response.name], tally.conventions)
    return Encoding(spec, (formula.groupings,), factors, outcomes, tuple(numeric_keys)), warnings


def arrange(variable: Variable, labels: Sequence[str], numeric: bool, decimal: str) -> Factor:
    """Sort categories, numbers by value, and put the variable's reference first."""
    labels = sorted(labels)
    if numeric:
        values = as_numbers(strings(labels), Conventions()).values
        labels = [labels[place] for place in np.argsort(values, kind="stable")]
    if variable.reference is not None and labels:
        reference = strings([canonical_label(variable.reference, decimal)])
        place = Factor(tuple(labels), numeric).places(reference)[0]
        if place == UNSEEN:
            raise InputError(
                f"the reference {variable.reference!r} is not among the usable labels of "
                f"column {variable.name!r}: {listing(labels)}"
            )
        labels.insert(0, labels.pop(place))
    return Factor(tuple(labels), numeric)


def _profile_columns(
    tally: Frame, spec: Specification, names: list[str], keys: list[str]
) -> TableProfile:
    if not names and not keys:
        return TableProfile({}, frozenset())
    function = partial(_profile_table, tally.conventions, spec.weights, names, keys)
    return tally.fold(function, TableProfile.__add__) or function(empty_table(tally.schema))


def _profile_table(
    conventions: Conventions,
    weights: str | None,
    names: list[str],
    keys: list[str],
    table: pa.Table,
) -> TableProfile:
    validator = RowValidator(table, conventions, weights)
    doubtful = [name for name in keys if has_blank_labels(validator.column(name))]
    return TableProfile(
        {name: _profile_column(validator, name) for name in names}, frozenset(doubtful)
    )


def _profile_column(validator: RowValidator, name: str) -> ColumnProfile:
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


def _factor(variable: Variable, profile: ColumnProfile, conventions: Conventions) -> Factor:
    numeric = not profile.text.rows
    counts = profile.numbers if numeric else profile.numbers + profile.text + profile.blanks
    if counts.labels is None:
        raise too_many_columns([variable])
    return arrange(variable, list(counts.labels), numeric, conventions.decimal)


def _category_warning(variable: Variable, profile: ColumnProfile) -> list[str]:
    """Say so where a user may not expect a bare column to be categorical."""
    if variable.categorical:
        return []
    if matches(strings(list(profile.words.labels or ())), _DATE).any():
        return [
            f"column {variable.name!r} holds dates or times, which are read as categories "
            f"(C({variable.text}) confirms that; for a trend, make a column of numbers)"
        ]
    if profile.words.rows and not profile.numbers.rows:
        return []
    holds = "mixes numbers and text" if profile.numbers.rows else "holds text"
    return [
        f"column {variable.name!r} {holds} such as "
        f"{listing(sorted(profile.text.labels or ()), 3)}, so it is read as categories "
        f"(C({variable.text}) confirms that, and --na declares a missing value)"
    ]


def _blank_warning(name: str, profile: ColumnProfile) -> list[str]:
    blanks = sorted(profile.blanks.labels or ())
    if not blanks or not profile.text.rows:
        return []
    rows = profile.blanks.rows
    return [
        f"column {name!r} is text, so {listing(blanks, 3)} in {rows:,} row{'s' * (rows != 1)} "
        f"is read as a label (if it means missing, use --na {blanks[0]})"
    ]


def _outcomes(
    spec: Specification, profile: ColumnProfile, conventions: Conventions
) -> BinaryLabels | None:
    """The success that the user named, against the commonest other label."""
    name = spec.parsed.response[0].name
    counts = (profile.numbers + profile.text).labels
    labels = sorted(counts or ())
    if spec.positive is None:
        shares = as_numbers(strings(labels), Conventions()).values
        proportion = (spec.weights is not None) & (shares >= 0) & (shares <= 1)
        words = np.array([bool(synonyms(label)) for label in labels], bool)
        known = words | proportion | np.isin(shares, (0, 1))
        if len(labels) == 2 and not known.all():
            raise InputError(
                f"column {name!r} holds {labels[0]!r} and {labels[1]!r}, not 0/1, true/false or "
                "yes/no; say which is a success with --positive"
            )
        return None
    if counts is None:
        raise InputError(f"column {name!r} has over {MAX_COLUMNS:,} labels; --positive takes two")
    positive = canonical_label(spec.positive, conventions.decimal)
    others = [x for x in labels if x != positive and x.lower() not in synonyms(positive)]
    if labels and others == labels and positive not in (profile.blanks.labels or ()):
        raise InputError(
            f"--positive {spec.positive!r} is not among the labels of column {name!r}: "
            f"{listing(labels)}"
        )
    return BinaryLabels(positive, max(others, key=counts.__getitem__, default=""))
