"""The first pass over the data: which columns are numbers, and the labels of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from mlh_spark.arrays.arrow import empty_table
from mlh_spark.arrays.buffers import strings
from mlh_spark.encoding.column_profile import ColumnProfile, profile_column
from mlh_spark.encoding.columns import find_column, listing
from mlh_spark.encoding.covariates import UNSEEN, Factor
from mlh_spark.encoding.durations import duration_columns
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.frozen import Encoding
from mlh_spark.encoding.label_warnings import blank_warning, factor_warnings
from mlh_spark.encoding.lookalikes import Forms, irregular_forms, lookalike_warnings, merge_forms
from mlh_spark.encoding.responses import BinaryLabels, synonyms
from mlh_spark.encoding.specification import Specification
from mlh_spark.encoding.validator import RowValidator
from mlh_spark.encoding.values import (
    as_numbers,
    canonical_label,
    has_blank_labels,
    is_numeric,
)
from mlh_spark.errors import InputError
from mlh_spark.formula.design import too_many_columns
from mlh_spark.formula.limits import MAX_COLUMNS
from mlh_spark.formula.terms import Variable
from mlh_spark.io.options import Conventions


@dataclass(frozen=True)
class TableProfile:
    """The profiles of some columns, which keys may hold `NA` or its like, and irregular labels."""

    profiles: dict[str, ColumnProfile]
    doubtful_keys: frozenset[str]
    irregular: Forms

    def __add__(self, other: "TableProfile") -> "TableProfile":
        profiles = {name: profile + other.profiles[name] for name, profile in self.profiles.items()}
        irregular = merge_forms(self.irregular, other.irregular)
        return TableProfile(profiles, self.doubtful_keys | other.doubtful_keys, irregular)


def first_encoding(tally: Frame, spec: Specification) -> tuple[Encoding, list[str]]:
    """An encoding with every label that occurs and the levels as written, and its warnings."""
    spec = spec.for_columns(tally.schema.names)
    formula, schema = spec.parsed, tally.schema
    typed = {
        name: is_numeric(schema.field(find_column(schema.names, name)).type)
        for name in spec.observed_names
    }
    orders = {
        name: tally.conventions.categorical.get(find_column(schema.names, name))
        for name in spec.observed_names
    }
    declared = {name for name, order in orders.items() if order is not None}
    variables = [
        variable
        for variable in formula.variables
        if variable.categorical
        or (
            variable.expression.is_column
            and (variable.name in declared or not typed[variable.name])
        )
    ]
    tested = [test.column for part in formula.expressions for test in part.label_tests]
    names = [variable.name for variable in variables] + tested
    response = formula.response[0]
    labelled = spec.is_binary and response.is_column
    keys = [name for name in formula.grouping_columns if not typed[name]]
    table_profile = _profile_columns(tally, spec, names + [response.name] * labelled, keys)

    warnings: list[str] = []
    factors = {}
    for variable in variables:
        profile = table_profile.profiles[variable.name]
        if variable.categorical or variable.name in declared or profile.is_categorical:
            factors[variable] = factor = _factor(variable, profile, tally.conventions)
            warnings += factor_warnings(variable, factor, profile, orders[variable.name])
    for name in tested:
        warnings += blank_warning(name, table_profile.profiles[name])
    numeric_keys = []
    if doubtful := [name for name in keys if name in table_profile.doubtful_keys]:
        for name, profile in _profile_columns(tally, spec, doubtful, []).profiles.items():
            if profile.is_numeric_with_gaps:
                numeric_keys.append(name)
            else:
                warnings += blank_warning(name, profile)
    labels = [*keys, *(variable.name for variable in factors)]
    warnings += lookalike_warnings(tally, {n: table_profile.irregular[n] for n in labels})
    outcomes = None
    if labelled:
        outcomes = _outcomes(spec, table_profile.profiles[response.name], tally.conventions)
    durations = duration_columns(spec.observed_names, schema)
    trees = (formula.groupings,)
    return Encoding(spec, trees, factors, outcomes, tuple(numeric_keys), (), durations), warnings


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
        return TableProfile({}, frozenset(), {})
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
        {name: profile_column(validator, name) for name in names},
        frozenset(doubtful),
        {name: irregular_forms(validator.column(name)) for name in {*names, *keys}},
    )


def _factor(variable: Variable, profile: ColumnProfile, conventions: Conventions) -> Factor:
    numeric = not profile.text.rows
    counts = profile.numbers if numeric else profile.numbers + profile.text + profile.blanks
    if counts.labels is None:
        raise too_many_columns([variable])
    return arrange(variable, list(counts.labels), numeric, conventions.decimal)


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
