"""Scoring rows that come as dicts, one at a time or a few hundred at once."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, partial
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from mlh_spark.encoding.columns import find_column, quoted
from mlh_spark.encoding.covariates import UNSEEN, UNSEEN_CATEGORY
from mlh_spark.encoding.frozen import Predictors, model_columns
from mlh_spark.encoding.observations import Design
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.errors import InputError
from mlh_spark.formula.design import design_matrix
from mlh_spark.messages import warn
from mlh_spark.model.nodes import tree_nodes
from mlh_spark.model.predictions import Predictor
from mlh_spark.model.scoring import Matches, NodeFinder
from mlh_spark.serving.node_lookup import NodeLookup, Row
from mlh_spark.serving.posterior_table import PosteriorTable
from mlh_spark.serving.readers import UnusualRow, ValueReaders, one_row
from mlh_spark.serving.row_covariates import RowCovariates
from mlh_spark.serving.row_forecast import RowForecaster

SMALL_BATCH = 64  # fewer rows are quicker one by one
LARGE_BATCH = 8192  # more are scored in parts, which bounds the memory of their design
_NO_NUMBERS: tuple[list[float], float] = [], 0.0
_UNREADABLE = KeyError, IndexError, TypeError, ValueError, OverflowError, UnusualRow


class RowScore(NamedTuple):
    """One row's values of `predict`'s columns. Where those are null, these are None.

    Parameters
    ----------
    prediction : float or None
        The rate, count or mean.
    lower, upper : float or None
        The ends of its interval.
    depth : int
        How many of the row's levels the model knew.
    """

    prediction: float | None
    lower: float | None
    upper: float | None
    depth: int


_as_score = partial(tuple.__new__, RowScore)  # in a third of the constructor's time


class Scorer:
    """Scores rows in microseconds, with `predict`'s results. Get one from `Model.scorer`.

    Any number of threads may share it, and it can be pickled for other processes.

    Parameters
    ----------
    predictor : Predictor
        The estimates, with the options of scoring.
    nodes : pyarrow.Table
        The model's node table.
    held : mapping
        The columns that are held at one value, by the model's names for them.
    """

    def __init__(self, predictor: Predictor, nodes: pa.Table, held: Mapping[str, Any]) -> None:
        fitted, encoding = predictor.fitted, predictor.fitted.encoding
        readers = ValueReaders(encoding, predictor.conventions)
        readers.check_held(held, predictor.options.unseen)
        self._predictor, self._nodes, self._held = predictor, nodes, dict(held)
        self._finder = NodeFinder(nodes, fitted)
        self._trees = [
            NodeLookup(tree, tree_nodes(nodes, tree)[1], readers)
            for tree in encoding.hierarchy.trees
        ]
        self._covariates = RowCovariates(readers)
        table = PosteriorTable.of(fitted, self._finder)
        self._forecaster = RowForecaster(predictor, table, self._covariates.slots)
        self._block = len(fitted.random_basis)
        self._searches = [
            (tree.find, tree.levels, first, unseen.tolist())
            for tree, (first, unseen) in zip(self._trees, table.trees, strict=True)
        ]
        self._spelling = lru_cache(64)(partial(_spelling, self.columns))
        self._lock, self._unseen_rows, self._warned = Lock(), 0, set[str]()

    def __reduce__(self) -> tuple[type["Scorer"], tuple[Any, ...]]:
        return Scorer, (self._predictor, self._nodes, self._held)

    def __repr__(self) -> str:
        return f"<Scorer {self._predictor.fitted.encoding.formula!r}>"

    @property
    def columns(self) -> list[str]:
        """The keys that each row must have. Any others are ignored."""
        names = self._predictor.fitted.encoding.spec.predictor_names
        return [name for name in names if name not in self._held]

    @property
    def unseen_rows(self) -> int:
        """How many rows so far had an unseen category, and got the average or no prediction."""
        return self._unseen_rows

    def score(self, row: Mapping[str, Any]) -> RowScore:
        """Score one row.

        Parameters
        ----------
        row : mapping
            A value for each of `columns`. None, NaN and empty text are missing values.

        Returns
        -------
        RowScore
            `prediction`, `lower`, `upper` and `depth`.

        Raises
        ------
        InputError
            If a column is absent, or `predict` would refuse a value.
        """
        try:
            return self._score({**row, **self._held} if self._held else row)
        except _UNREADABLE:
            pass
        row = self._by_model_names(row)
        try:
            return self._score(row)
        except _UNREADABLE:
            pass
        return self._predict(row)

    def score_many(self, rows: Iterable[Mapping[str, Any]]) -> list[RowScore]:
        """Score several rows, such as the candidates of one request, at a lower cost for each.

        Parameters
        ----------
        rows : iterable of mappings
            Each as for `score`.

        Returns
        -------
        list of RowScore
            One for each row, in their order.

        Raises
        ------
        InputError
            If `score` would for any of the rows.
        """
        if isinstance(rows, Mapping) or hasattr(rows, "columns") or not isinstance(rows, Iterable):
            raise InputError(
                f"score_many takes a list of dicts, not a {type(rows).__name__}; one dict goes to "
                "score, and a frame to the model's predict"
            )
        rows, scores = list(rows), []
        for start in range(0, len(rows), LARGE_BATCH):
            scores += self._score_part(rows[start : start + LARGE_BATCH])
        return scores

    def _score(self, row: Row) -> RowScore:
        covariates, blocks, depth = self._covariates, [], 0
        for find, levels, first, unseen in self._searches:
            node, known, named = find(row)
            depth += known
            blocks.append(first + node * self._block)
            if known < levels:
                blocks.append(unseen[known][named])
        places: Any = ()
        for name, read in covariates.categories:
            places += (read(row[name]),)
        numbers = covariates.numbers(row) if covariates.has_numbers else _NO_NUMBERS
        if numbers is None or None in places:
            return RowScore(None, None, None, depth)
        if UNSEEN in places and not self._fall_back(1, row, places):
            return RowScore(None, None, None, depth)
        prediction, lower, upper = self._forecaster.rates(places, numbers[0], numbers[1], blocks)
        return _as_score((prediction, lower, upper, depth))

    def _score_part(self, rows: Sequence[Row]) -> list[RowScore]:
        if len(rows) >= SMALL_BATCH:
            try:
                held = self._held
                return self._score_together([{**row, **held} for row in rows] if held else rows)
            except _UNREADABLE:
                pass
        return list(map(self.score, rows))

    def _score_together(self, rows: Sequence[Row]) -> list[RowScore]:
        """Once the rows are read, this is `predict`'s own arithmetic."""
        predictor, encoding = self._predictor, self._predictor.fitted.encoding
        nodes, named = zip(*(tree.find_many(rows) for tree in self._trees), strict=True)
        patterns, usable = self._covariates.read_many(rows)
        places = np.reshape([patterns.values[v] for v in encoding.factors], (-1, len(rows))).T
        unseen = (places == UNSEEN).any(axis=1)
        if unseen.any():
            first = int(unseen.argmax())
            if not self._fall_back(int(unseen.sum()), rows[first], places[first].tolist()):
                usable &= ~unseen
        fixed = encoding.packing.pack(patterns.values, len(rows))
        random = design_matrix(encoding.hierarchy.columns, patterns.values, len(rows))
        packed = bool(encoding.packing.terms)
        design = Design([], np.array(named), patterns.index, fixed, random, patterns.offset, packed)
        matches = [
            Matches(known, at) for (_, known), at in zip(self._finder.trees, nodes, strict=True)
        ]
        read = Predictors(design, usable, np.zeros(len(rows), bool), RowProblems(), patterns)
        forecast = predictor.forecast(read, lambda _: matches)
        columns = [column.tolist() for column in (*predictor.rates(forecast), forecast.depth)]
        scores = list(map(_as_score, zip(*columns, strict=True)))
        for place in np.flatnonzero(~usable).tolist():
            scores[place] = RowScore(None, None, None, scores[place].depth)
        return scores

    def _fall_back(self, rows: int, example: Row, places: Sequence[int]) -> bool:
        """Count some rows with an unseen category, and say whether they get the average."""
        options = self._predictor.options
        if options.unseen == "fail" and options.bad_rows == "fail":
            raise UnusualRow
        name, average = (
            self._covariates.factors[places.index(UNSEEN)].name,
            options.unseen == "average",
        )
        with self._lock:
            self._unseen_rows += rows
            first = name not in self._warned
            self._warned.add(name)
        if first:
            given = "the average category" if average else "no prediction"
            outcome = f"such rows get {given}, and `unseen_rows` counts them"
            category = f"{UNSEEN_CATEGORY}, {quoted(str(example[name]))}"
            warn([f"column {name!r} has {category}: {outcome}"])
        return average

    def _predict(self, row: Row) -> RowScore:
        """By `predict` itself, which takes milliseconds and words the error if there is one."""
        predictor, table = self._predictor, one_row(dict(row))
        model_columns(table.column_names, table.schema)
        rows = predictor.read(table, predictor.options.bad_rows)
        scores = predictor.scores(predictor.forecast(rows, self._finder), rows.usable)
        return RowScore(*(column[0].as_py() for column in scores))

    def _by_model_names(self, row: Row) -> Row:
        if not hasattr(row, "keys"):
            raise InputError(f"a row is a dict of values by column, not a {type(row).__name__}")
        spelling = self._spelling(tuple(key for key in row.keys() if isinstance(key, str)))  # noqa: SIM118
        return {name: row[key] for name, key in spelling.items()} | self._held


def _spelling(names: Sequence[str], keys: Sequence[str]) -> dict[str, str]:
    """The key that stands for each of the model's columns."""
    model_columns(names, pa.schema([(key, pa.null()) for key in keys]))
    return {name: find_column(keys, name) for name in names}
