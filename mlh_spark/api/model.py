"""The fitted model that users hold."""

import logging
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from mlh_spark.api.evaluate import evaluate_frame
from mlh_spark.api.rank import rank_frame
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.problems import RowProblems
from mlh_spark.encoding.specification import check_choice
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.engines.sources import ReadOptions, open_frame, same_kind, store_for
from mlh_spark.errors import InputError
from mlh_spark.io.output import check_target, replacing
from mlh_spark.io.store import is_remote
from mlh_spark.model.checking import row_problems
from mlh_spark.model.effects import effects, effects_schema
from mlh_spark.model.evaluation import Evaluation
from mlh_spark.model.files import read_model
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.predictions import Predictor
from mlh_spark.model.registry import model_folder
from mlh_spark.model.summary import Summary

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)


class Model:
    """A fitted multilevel model. Get one from `fit` or `load`."""

    def __init__(self, nodes: NodeStore) -> None:
        self.nodes = nodes

    @property
    def fitted(self) -> Fitted:
        return self.nodes.fitted

    def __repr__(self) -> str:
        return f"<Model {self.fitted.encoding.formula!r}, {self.fitted.method}>"

    def summary(self) -> Summary:
        """The estimates: a dict in the shape of `mlh summary --json` that prints as a report."""
        return Summary(self.fitted)

    def predict(
        self,
        data: Any,
        *,
        bad_rows: str = "fail",
        prefix: str = "",
        engine: str = "auto",
        options: ReadOptions = ReadOptions(),
    ) -> Any:
        """The same kind of frame, with `prediction`, `lower`, `upper` and `depth` added.

        A path gives a pandas frame, or a Spark frame on Spark. With `bad_rows="drop"`, rows with an
        impossible value or an unseen category are left out and counted in a logged warning.
        """
        frame = open_frame(data, engine=engine, options=options)
        scored = self.score(frame, bad_rows, prefix)
        if bad_rows == "drop" and not getattr(data, "isStreaming", False):
            for warning in self.check_rows(frame, bad_rows):
                log.warning("%s", warning)
            if hasattr(data, "iloc"):  # pandas: the rows that stay keep their index
                data = data.iloc[self._possible_rows(frame)]
        return same_kind(scored, data)

    def evaluate(
        self,
        data: Any,
        splits: int | None = None,
        seed: int = 0,
        *,
        bad_rows: str = "fail",
        engine: str = "auto",
        options: ReadOptions = ReadOptions(),
    ) -> Evaluation:
        """Log loss, AUC, calibration and RMSE: a dict in the shape of `mlh evaluate --json`.

        With `splits`, the same measures of that many random parts of the rows are added.
        """
        frame = open_frame(data, engine=engine, options=options)
        return evaluate_frame(self.nodes, frame, splits, seed, bad_rows)

    def rank(
        self,
        candidates: Any,
        per: str | Sequence[str],
        top: int,
        *,
        set: Mapping[str, Any] | None = None,
        by: str = "mean",
        seed: int = 0,
        bad_rows: str = "fail",
        prefix: str = "",
        engine: str = "auto",
        options: ReadOptions = ReadOptions(),
    ) -> Any:
        """The `top` rows for each value of the columns `per`, with `predict`'s columns and `rank`.

        `set` holds columns at one value, as in `{"position": 1}`. `by` is "mean", "upper" or
        "thompson". Rows that cannot be scored are left out and counted in a logged warning.
        """
        if getattr(candidates, "isStreaming", False):
            raise InputError("a streaming frame cannot be ranked; rank each batch in foreachBatch")
        ranked, warnings = rank_frame(
            self.nodes,
            open_frame(candidates, engine=engine, options=options),
            [per] if isinstance(per, str) else list(per),
            top,
            values=set or {},
            by=by,
            seed=seed,
            bad_rows=bad_rows,
            prefix=prefix,
        )
        for warning in warnings:
            log.warning("%s", warning)
        # The rows are in a new order, so they must not take the index of a pandas frame.
        return same_kind(ranked, candidates.iloc[:0] if hasattr(candidates, "iloc") else candidates)

    def effects(self) -> Any:
        """A row for each node and term: a pandas frame, or a Spark frame if the nodes are there."""
        return same_kind(self.effects_frame(), "")

    def report(
        self,
        path: str | os.PathLike[str],
        data: Any = None,
        *,
        bad_rows: str = "fail",
        overwrite: bool = False,
    ) -> list[str]:
        """Write one self-contained HTML page, and return any warnings about the rows of `data`."""
        from mlh_spark.report.page import report_page

        path, frame = os.fspath(path), None if data is None else open_frame(data)
        store, inputs = store_for(path, self.nodes.spark), getattr(frame, "inputs", ())
        if not path.lower().endswith((".html", ".htm")):
            raise InputError(f"a report is an HTML page, so its name ends in .html, not {path!r}")
        check_target(store, path, overwrite, inputs)
        evaluation = None if frame is None else self.evaluate(frame, bad_rows=bad_rows)
        log.info("drawing the report")
        page = report_page(self.fitted, self.nodes.frame(), evaluation)
        with replacing(store, path, overwrite, inputs) as draft:
            store.write_bytes(draft, page.encode())
        return evaluation["warnings"] if evaluation else []

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder of JSON and Parquet. If this fails, an older model there stays whole."""
        self.nodes.save(os.fspath(path), overwrite)

    def score(self, frame: Frame, bad_rows: str = "fail", prefix: str = "") -> Frame:
        """`predict` on an engine's frame. It is lazy."""
        check_choice("bad_rows", bad_rows)
        predictor = Predictor(self.fitted, frame.conventions, bad_rows, prefix)
        return self.nodes.map_rows(frame, predictor, predictor.schema(frame.schema))

    def check_rows(self, frame: Frame, bad_rows: str) -> list[str]:
        """Judge all rows as `score` would: one error, or warnings, with the full counts."""
        found = row_problems(self.fitted, frame).found.items()
        impossible = RowProblems(
            {problem: rows for problem, rows in found if problem.kind == "impossible"}
        )
        impossible.check(bad_rows)
        return impossible.warnings()

    def _possible_rows(self, frame: Frame) -> list[bool]:
        predictors = partial(self.fitted.encoding.predictors, conventions=frame.conventions)
        kept = frame.fold(
            lambda t: (~predictors(t, bad_rows="drop").impossible).tolist(), list.__add__
        )
        return kept or []

    def effects_frame(self) -> Frame:
        return self.nodes.frame().map(partial(effects, self.fitted), effects_schema(self.fitted))


def load(path: str | os.PathLike[str], *, spark: "SparkSession | None" = None) -> Model:
    """Open a saved model. With `spark`, the path is on that session's file systems."""
    path = os.fspath(path)
    store = store_for(path, spark)
    stored = read_model(store, model_folder(store, path))
    return Model(NodeStore(stored.fitted, stored, spark or _session_for(path)))


def _session_for(path: str) -> "SparkSession | None":
    if not is_remote(path):
        return None
    from mlh_spark.engines.spark.session import get_session

    return get_session()
