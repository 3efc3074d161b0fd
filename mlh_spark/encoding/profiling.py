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
from mlh_spark.encoding.responses import Outcomes, synonyms
from mlh_spark.encoding.specification import Specification
from mlh_spark.encoding.validator import Sheet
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
class Census:
    """The rows of a column that hold one sort of value, by label while the labels are few."""

    rows: int
    labels: Counter[str] | None

    @property
    def distinct(self) -> int:
        return MAX_COLUMNS + 1 if self.labels is None else len(self.labels)

    def __add__(self, other: "Census") -> "Census":
        if self.labels is None or other.labels is None:
            return Census(self.rows + other.rows, None)
        return Census.of(self.rows + other.rows, self.labels + other.labels)

    @classmethod
    def of(cls, rows: int, labels: Counter[str]) -> "Census":
        return cls(rows, labels if len(labels) <= MAX_COLUMNS else None)


@dataclass(frozen=True)
class Profile:
    """What a column holds."""

    numbers: Census
    formatted: Census  # 1,234.50, (5) or 12%: numbers to the eye, but not to be guessed at
    words: Census
    blanks: Census  # NA and its like

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(*(vars(self)[sort] + census for sort, census in vars(other).items()))

    @property
    def text(self) -> Census:
        return self.formatted + self.words

    @property
    def is_categorical(self) -> bool:
        """Whether it is labels, and not numbers with some stray text."""
        figures, words = self.numbers + self.formatted, self.words
        if not self.text.rows or figures.distinct + words.distinct <= FEW_LABELS:
            return self.text.rows > 0
        return (words.distinct, words.rows) >= (figures.distinct, figures.rows)


@dataclass(frozen=True)
class Survey:
    """The profiles of some columns, and which key columns may hold `NA` or its like."""

    profiles: dict[str, Profile]
    doubtful_keys: frozenset[str]

    def __add__(self, other: "Survey") -> "Survey":
        profiles = {name: profile + other.profiles[name] for name, profile in self.profiles.items()}
        return Survey(profiles, self.doubtful_keys | other.doubtful_keys)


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
    survey = _survey(tally, spec, names + [response.name] * labelled, keys)

    warnings: list[str] = []
    factors = {}
    for variable in variables:
        profile = survey.profiles[variable.name]
        if variable.categorical or profile.is_categorical:
            factors[variable] = _factor(variable, profile, tally.conventions)
            warnings += _category_warning(variable, profile) + _blank_warning(
                variable.name, profile
            )
    numeric_keys = []
    if doubtful := [name for name in keys if name in survey.doubtful_keys]:
        for name, profile in _survey(tally, spec, doubtful, []).profiles.items():
            numeric_keys += [name] if profile.blanks.rows and not profile.text.rows else []
            warnings += _blank_warning(name, profile)
    outcomes = None
    if labelled:
        outcomes = _outcomes(spec, survey.profiles[response.name], tally.conventions)
    return Encoding(spec, formula.groupings, factors, outcomes, tuple(numeric_keys)), warnings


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


def _survey(tally: Frame, spec: Specification, names: list[str], keys: list[str]) -> Survey:
    if not names and not keys:
        return Survey({}, frozenset())
    function = partial(_survey_table, tally.conventions, spec.weights, names, keys)
    return tally.fold(function, Survey.__add__) or function(empty_table(tally.schema))


def _survey_table(
    conventions: Conventions,
    weights: str | None,
    names: list[str],
    keys: list[str],
    table: pa.Table,
) -> Survey:
    sheet = Sheet(table, conventions, weights)
    doubtful = [name for name in keys if has_blank_labels(sheet.column(name))]
    return Survey({name: _profile(sheet, name) for name in names}, frozenset(doubtful))


def _profile(sheet: Sheet, name: str) -> Profile:
    codes, dictionary = dictionary_codes(sheet.column(name))
    rows = np.bincount(codes + 1, sheet.count * sheet.present, len(dictionary) + 1)[1:]
    _, missing, stray = as_numbers(dictionary, sheet.conventions)
    if pa.types.is_boolean(dictionary.type):
        stray = ~missing
    formatted = np.zeros(len(dictionary), bool)
    if stray.any():
        formatted = stray & looks_like_numbers(dictionary)
    sorts = (~missing & ~stray, formatted, stray & ~formatted, missing)
    return Profile(*(_census(dictionary, rows * sort, sheet.conventions) for sort in sorts))


def _census(dictionary: pa.Array, rows: np.ndarray, conventions: Conventions) -> Census:
    used = rows > 0
    if used.sum() > _MAX_SPELLINGS:
        return Census(int(rows.sum()), None)
    labels = read_labels(dictionary.filter(to_arrow(used)), conventions)
    counts = np.bincount(labels.codes + 1, rows[used], len(labels.dictionary) + 1)[1:].astype(int)
    found = dict(zip(labels.dictionary.to_pylist(), counts.tolist(), strict=True))
    return Census.of(int(counts.sum()), +Counter(found))


def _factor(variable: Variable, profile: Profile, conventions: Conventions) -> Factor:
    numeric = not profile.text.rows
    census = profile.numbers if numeric else profile.numbers + profile.text + profile.blanks
    if census.labels is None:
        raise too_many_columns([variable])
    return arrange(variable, list(census.labels), numeric, conventions.decimal)


def _category_warning(variable: Variable, profile: Profile) -> list[str]:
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


def _blank_warning(name: str, profile: Profile) -> list[str]:
    blanks = sorted(profile.blanks.labels or ())
    if not blanks or not profile.text.rows:
        return []
    rows = profile.blanks.rows
    return [
        f"column {name!r} is text, so {listing(blanks, 3)} in {rows:,} row{'s' * (rows != 1)} "
        f"is read as a label (if it means missing, use --na {blanks[0]})"
    ]


def _outcomes(spec: Specification, profile: Profile, conventions: Conventions) -> Outcomes | None:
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
    return Outcomes(positive, max(others, key=counts.__getitem__, default=""))
