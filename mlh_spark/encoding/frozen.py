"""The encoding that a fit freezes: from a table of raw columns to its design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.core.families import FAMILIES
from mlh_spark.encoding.columns import find_column
from mlh_spark.encoding.covariates import CovariateValues, Factor, flag_unseen, read_patterns
from mlh_spark.encoding.durations import as_at_fit
from mlh_spark.encoding.keys import Keys, leave_out_coarse, path_depths, path_keys, read_keys
from mlh_spark.encoding.observations import Design, Observations
from mlh_spark.encoding.problems import RowProblem, RowProblems
from mlh_spark.encoding.responses import BinaryLabels, Responses, read_responses
from mlh_spark.encoding.specification import Specification
from mlh_spark.encoding.validator import RowValidator, subject
from mlh_spark.errors import InputError
from mlh_spark.formula.constants import check_constants
from mlh_spark.formula.design import Categories, DesignColumn, design_columns, design_matrix
from mlh_spark.formula.hierarchy import Hierarchy, LevelSpec, Trees, build_hierarchy
from mlh_spark.formula.packing import Packing
from mlh_spark.formula.terms import Variable
from mlh_spark.io.options import Conventions

MAX_TABLE_VALUES = 2**27  # patterns × design columns of one table: 1 GiB
STORED_OPTIONS = (
    "formula",
    "family",
    "trials",
    "weights",
    "positive",
    "coarse",
    "bad_rows",
    "precision",
)


class Predictors(NamedTuple):
    """The design of every row of a table. That of an unusable row is finite but means nothing."""

    design: Design
    usable: np.ndarray  # (n,) false for a missing covariate, and for the rows below
    impossible: np.ndarray  # (n,) an impossible value or an unseen category
    problems: RowProblems
    patterns: CovariateValues  # what the design was made from


class Reading(NamedTuple):
    """Every row of a table, read and judged, before any design column is made."""

    validator: RowValidator
    keys: Keys
    patterns: CovariateValues
    responses: Responses


@dataclass(frozen=True)
class Encoding:
    """All that a fit learned about its columns. It treats each row without regard to the others."""

    spec: Specification
    trees: Trees
    factors: Mapping[Variable, Factor] = field(default_factory=dict)
    outcomes: BinaryLabels | None = None
    numeric_keys: tuple[str, ...] = ()  # key columns in which `NA` is missing
    dropped: tuple[int, ...] = ()  # places among the formula's fixed columns
    durations: tuple[str, ...] | None = ()  # the columns that held them; None if that is unknown

    @property
    def formula(self) -> str:
        return self.spec.formula

    @property
    def family(self) -> str:
        return self.spec.family

    @property
    def categories(self) -> Categories:
        return {variable: factor.labels for variable, factor in self.factors.items()}

    @cached_property
    def fixed_columns(self) -> list[DesignColumn]:
        columns = design_columns(self.spec.parsed.fixed, self.categories)
        return [column for place, column in enumerate(columns) if place not in self.dropped]

    @cached_property
    def packing(self) -> Packing:
        return Packing.of(self.fixed_columns, self.categories)

    @property
    def references(self) -> dict[str, str]:
        """The category that the others are compared with, for each factor that has one."""
        found = {}
        fixed = design_columns(self.spec.parsed.fixed, self.categories)
        for columns in (fixed, self.hierarchy.columns):
            present = {column.parts for column in columns}
            for variable, factor in self.factors.items():
                first, second = (variable, 0), (variable, 1)
                if any(
                    second in one and one - {second} | {first} not in present for one in present
                ):
                    found[variable.name] = factor.labels[0]
        return found

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return build_hierarchy(self.spec.parsed, self.trees, self.categories)

    @property
    def fixed_names(self) -> list[str]:
        return [column.name for column in self.fixed_columns]

    @property
    def random_names(self) -> list[str]:
        return [column.name for column in self.hierarchy.columns]

    @property
    def key_columns(self) -> list[str]:
        return self.hierarchy.key_columns

    @property
    def levels(self) -> list[LevelSpec]:
        return self.hierarchy.levels

    @property
    def crossed(self) -> bool:
        """Whether there are several trees."""
        return len(self.trees) > 1

    @property
    def has_exposure(self) -> bool:
        """Whether an offset is the logarithm of an exposure, which may be 0."""
        return FAMILIES[self.family].support == "count"

    def max_patterns(self, packed: bool) -> int:
        """How many covariate patterns one table may have. A table of no more rows always fits."""
        fixed = self.packing.width if packed else len(self.fixed_columns)
        return MAX_TABLE_VALUES // (fixed + len(self.hierarchy.columns))

    def predictor_columns(self, schema: pa.Schema) -> list[str]:
        """The source's columns that `predictors` reads."""
        return model_columns(self.spec.predictor_names, schema)

    def observed_columns(self, schema: pa.Schema) -> list[str]:
        """The source's columns that `observe` reads."""
        return model_columns(self.spec.observed_names, schema)

    def observe(
        self, table: pa.Table, conventions: Conventions, bad_rows: str | None = None
    ) -> Observations:
        """The usable rows with their responses, and a packed design.

        `bad_rows` defaults to the fit's.
        """
        return self.observe_with_problems(table, conventions, bad_rows)[0]

    def observe_with_problems(
        self, table: pa.Table, conventions: Conventions, bad_rows: str | None = None
    ) -> tuple[Observations, RowProblems]:
        """`observe`, and why the other rows were left out."""
        validator, keys, patterns, responses = self.read(table, conventions)
        validator.problems.check(bad_rows or self.spec.bad_rows)
        rows = slice(None) if validator.usable.all() else validator.usable
        design = self._design(validator, keys, patterns.of_rows(validator.usable), rows)
        response, trials, weight = (values[rows] for values in responses)
        precision = None if validator.precision is None else validator.precision[rows]
        seen = Observations(design, response, trials, weight, validator.count[rows], precision)
        return seen, validator.problems

    def predictors(
        self,
        table: pa.Table,
        conventions: Conventions,
        bad_rows: str = "fail",
        unseen: str | None = None,
    ) -> Predictors:
        """Each row's packed design, for scoring. A count's exposure of 0 is an offset of −∞.

        For one message about many tables, pass "drop", merge their problems and `check` those.
        """
        table = as_at_fit(table, conventions, self.spec.predictor_names, self.durations)
        validator = RowValidator(table, conventions, weights=None)
        keys, patterns = self._read_predictors(validator)
        flag_unseen(validator, patterns, self.factors, unseen)
        validator.problems.check(bad_rows)
        design = self._design(validator, keys, patterns, slice(None))
        if not validator.usable.all():
            unused = ~patterns.occur_in(validator.usable)
            design.fixed[unused] = design.random[unused] = design.offset[unused] = 0
        return Predictors(
            design, validator.usable, validator.impossible, validator.problems, patterns
        )

    def read(self, table: pa.Table, conventions: Conventions) -> Reading:
        """Apply every rule for rows. This does not depend on the order of the levels."""
        table = as_at_fit(table, conventions, self.spec.observed_names, self.durations)
        validator = RowValidator(table, conventions, self.spec.weights)
        keys, patterns = self._read_predictors(validator)
        responses = read_responses(validator, self.spec, self.outcomes)
        self._judge_exposure(validator, patterns, responses.response)
        if self.spec.coarse == "drop":
            leave_out_coarse(validator, keys)
        flag_unseen(validator, patterns, self.factors)
        return Reading(validator, keys, patterns, responses)

    def to_json(self) -> dict[str, Any]:
        """Plain data. The names and levels follow from the rest, and guard against damage."""
        return {option: getattr(self.spec, option) for option in STORED_OPTIONS} | {
            "constants": {text: list(numbers) for text, numbers in self.spec.constants},
            "trees": [list(map(list, tree)) for tree in self.trees],
            "factors": {
                variable.text: {"labels": list(factor.labels), "numeric": factor.numeric}
                for variable, factor in self.factors.items()
            },
            "outcomes": self.outcomes and self.outcomes._asdict(),
            "numeric_keys": list(self.numeric_keys),
            "dropped": list(self.dropped),
            "durations": None if self.durations is None else list(self.durations),
            "fixed_names": self.fixed_names,
            "random_names": self.random_names,
            "key_columns": list(self.key_columns),
            "levels": [
                {"name": one.name, "width": one.width, "blocks": one.blocks, "tree": one.tree}
                for one in self.levels
            ],
        }

    @classmethod
    def from_json(cls, stored: Any) -> "Encoding":
        """Read what `to_json` wrote. The formula is parsed again; nothing is ever run."""
        try:
            encoding = cls._restore(stored)
            differing = [key for key, value in encoding.to_json().items() if stored[key] != value]
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"the model's encoding is damaged: {cause}") from None
        if differing:
            raise InputError(f"the model's encoding is damaged: {differing[0]!r} is inconsistent")
        return encoding

    @classmethod
    def _restore(cls, stored: Any) -> "Encoding":
        """Coerce each value to its type, so that one of another type no longer equals it."""
        constants = tuple((k, tuple(map(float, v))) for k, v in stored["constants"].items())
        spec = Specification(**{key: stored[key] for key in STORED_OPTIONS}, constants=constants)
        spec.check()
        for call in spec.parsed.curve_calls:
            check_constants(call)
        factors = {}
        for variable in spec.parsed.variables:
            if variable.categorical or (
                variable.expression.is_column and variable.text in stored["factors"]
            ):
                factor = stored["factors"][variable.text]
                labels = tuple(dict.fromkeys(map(str, factor["labels"])))
                factors[variable] = Factor(labels, bool(factor["numeric"]))
        outcomes = None
        if spec.positive is not None:
            outcomes = BinaryLabels(*(str(stored["outcomes"][key]) for key in BinaryLabels._fields))
        trees = tuple(tuple(map(tuple, tree)) for tree in stored["trees"])
        if not all(trees) or sorted(sum(trees, ())) != sorted(spec.parsed.groupings):
            raise ValueError("its trees are not those of its formula")
        numeric_keys = [n for n in spec.parsed.grouping_columns if n in stored["numeric_keys"]]
        dropped = [place for place in stored["dropped"] if isinstance(place, int)]
        durations = None
        if stored["durations"] is not None:
            durations = tuple(name for name in spec.observed_names if name in stored["durations"])
        return cls(spec, trees, factors, outcomes, tuple(numeric_keys), tuple(dropped), durations)

    def _read_predictors(self, validator: RowValidator) -> tuple[Keys, CovariateValues]:
        formula = self.spec.parsed
        keys = read_keys(validator, formula.grouping_columns, self.numeric_keys)
        return keys, read_patterns(validator, formula, self.factors, exposure=self.has_exposure)

    def _judge_exposure(
        self, validator: RowValidator, patterns: CovariateValues, events: np.ndarray
    ) -> None:
        """With no exposure there can be no event, and a row without either says nothing."""
        if np.isneginf(patterns.offset).any():
            unexposed = np.isneginf(patterns.offset)[patterns.index]
            name = " or ".join(map(subject, self.spec.parsed.offsets))
            impossible = RowProblem("impossible", name, "an exposure of 0 beside events")
            validator.flag(unexposed & (events > 0), impossible, self.spec.parsed.response_columns)
            validator.flag(
                unexposed & (events == 0), RowProblem("unusable", name, "an exposure of 0")
            )

    def _design(
        self,
        validator: RowValidator,
        keys: Keys,
        patterns: CovariateValues,
        rows: np.ndarray | slice,
    ) -> Design:
        packed = bool(self.packing.terms)
        if len(patterns) > self.max_patterns(packed):
            raise InputError(
                f"{len(patterns):,} distinct rows of covariates with {len(self.fixed_columns):,} "
                f"design columns are more than the {MAX_TABLE_VALUES:,} values that one table may "
                "take; round the continuous covariates, or make a large factor a level: (1 | id)"
            )
        trees = self.hierarchy.trees
        depth = np.array([path_depths(validator, keys, tree)[rows] for tree in trees])
        return Design(
            keys=[path_keys(keys, *pair, rows) for pair in zip(trees, depth, strict=True)],
            depth=depth,
            pattern=patterns.index,
            fixed=self.packing.pack(patterns.values, len(patterns)),
            random=design_matrix(self.hierarchy.columns, patterns.values, len(patterns)),
            offset=patterns.offset,
            packed=packed,
        )


def source_columns(names: Sequence[str], schema: pa.Schema) -> list[str]:
    """The source's spelling of each name, without repeats. Nested columns are refused."""
    columns = list(dict.fromkeys(find_column(schema.names, name) for name in names))
    for column in columns:
        if pa.types.is_nested(kind := schema.field(column).type):
            raise InputError(f"column {column!r} holds {kind}, which is neither numbers nor text")
    return columns


def model_columns(names: Sequence[str], schema: pa.Schema) -> list[str]:
    """`source_columns`, where one column must not stand in for two of a model's names."""
    owners: dict[str, str] = {}
    for name in names:
        column = find_column(schema.names, name)
        if (other := owners.setdefault(column, name)) != name:
            raise InputError(
                f"the model reads {other!r} and {name!r}, but there is only {column!r}"
            )
    return source_columns(names, schema)
