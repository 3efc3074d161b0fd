"""The fitted model that users hold."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from mlh_spark.api.analysis import ModelAnalysis
from mlh_spark.api.evaluate import evaluate_frame
from mlh_spark.api.predict import ScoringJob
from mlh_spark.api.rank import rank_frame
from mlh_spark.encoding.frame import Frame
from mlh_spark.encoding.overrides import held_values
from mlh_spark.engines.node_store import NodeStore
from mlh_spark.engines.sources import ReadOptions, needs_hadoop, open_frame, same_kind, store_for
from mlh_spark.errors import ChangedMeanwhile, InputError
from mlh_spark.io.options import Conventions
from mlh_spark.io.output import check_target, replacing
from mlh_spark.messages import warn
from mlh_spark.model.effects import effects, effects_schema
from mlh_spark.model.evaluation import Evaluation
from mlh_spark.model.files import read_model
from mlh_spark.model.fitted import Fitted
from mlh_spark.model.predictions import Predictor, ScoringOptions
from mlh_spark.model.registry import model_folder
from mlh_spark.model.summary import Summary

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from mlh_spark.serving.scorer import Scorer

log = logging.getLogger(__name__)

MOST_REPLACEMENTS = 3  # of a model while it is being opened


class Model(ModelAnalysis):
    """A fitted multilevel model. Get one from `fit` or `load`.

    Parameters
    ----------
    nodes : NodeStore
        The estimates, with the posteriors of the nodes wherever an engine keeps them.
    """

    def __init__(self, nodes: NodeStore) -> None:
        self.nodes = nodes

    @property
    def fitted(self) -> Fitted:
        """The estimates and the frozen encoding, as the engines use them."""
        return self.nodes.fitted

    def __repr__(self) -> str:
        return f"<Model {self.fitted.encoding.formula!r}, {self.fitted.method}>"

    def summary(self) -> Summary:
        """The estimates, with the fit's warnings.

        Returns
        -------
        Summary
            A dict with the keys of `mlh summary --json`. It prints as a report.

        Examples
        --------
        >>> import mlh_spark as mlh
        >>> model = mlh.fit("tests/data/Pastes.csv", "strength ~ (1 | batch/cask)", "gaussian")
        >>> [(level["nodes"], round(level["sd"][0], 2)) for level in model.summary()["levels"]]
        [(10, 1.29), (30, 2.9)]
        """
        return Summary(self.fitted)

    def predict(
        self,
        data: Any,
        *,
        set: Mapping[str, Any] | None = None,
        unseen: str = "fail",
        level: float = 0.95,
        bad_rows: str = "fail",
        prefix: str = "",
        engine: str = "auto",
        options: ReadOptions = ReadOptions(),
    ) -> Any:
        """Predict each row's rate, count or mean, with an interval.

        A node that the fit did not see takes the effect of its deepest known ancestor, and a wider
        interval. A row with a missing covariate gets nulls.

        Parameters
        ----------
        data : path, or a pandas, polars, Arrow or Spark frame
            Rows with the model's covariates and keys. A Spark frame may be streaming.
        set : mapping, optional
            Columns to hold at one value, as in `{"position": 1}`. An absent column is added.
            None is a missing value, so `{"user": None}` scores without the user.
        unseen : {"fail", "average", "null"}
            A category of a fixed effect that the fit did not see is an impossible value, or gets
            the training rows' average category and a wider interval, or gets nulls. A logged
            warning counts such rows.
        level : float
            The interval's probability.
        bad_rows : {"fail", "drop"}
            An impossible value raises an error, or its row is left out and counted in a logged
            warning.
        prefix : str
            Put before the names of the new columns.
        engine : {"auto", "local", "spark"}
            Where to run, as in `fit`.
        options : ReadOptions
            How to read text files.

        Returns
        -------
        frame
            The rows with `prediction`, its interval `lower` and `upper`, and `depth`, the number
            of the row's levels that the model knew. It is the kind of frame that came in; a path
            gives a pandas frame, or a Spark frame on Spark.

        Raises
        ------
        InputError
            If a column is absent, a new column's name is taken, or a value is impossible.

        Examples
        --------
        >>> import mlh_spark as mlh, pandas as pd
        >>> model = mlh.fit("tests/data/Pastes.csv", "strength ~ (1 | batch/cask)", "gaussian")
        >>> rows = pd.DataFrame({"batch": ["A", "A", "Z"], "cask": ["a", "z", "z"]})
        >>> model.predict(rows).round(1)
          batch cask  prediction  lower  upper  depth
        0     A    a        62.6   61.5   63.8      2
        1     A    z        60.9   54.8   67.0      1
        2     Z    z        60.1   53.7   66.4      0
        """
        frame = open_frame(data, engine=engine, options=options)
        job = ScoringJob(self.nodes, frame, ScoringOptions(bad_rows, prefix, level, unseen), set)
        if bad_rows == "drop" and hasattr(data, "iloc"):  # pandas: kept rows keep their index
            data = data.iloc[job.kept_rows()]
        streaming = getattr(data, "isStreaming", False)
        scored, warnings = job.run(partial(same_kind, like=data), count=not streaming)
        warn(warnings)
        return scored

    def scorer(
        self,
        *,
        set: Mapping[str, Any] | None = None,
        unseen: str = "fail",
        level: float = 0.95,
        bad_rows: str = "fail",
        options: ReadOptions = ReadOptions(),
    ) -> "Scorer":
        """Prepare to score single rows in microseconds, as a server must.

        Parameters
        ----------
        set, unseen, level
            As in `predict`.
        bad_rows : {"fail", "drop"}
            An impossible value raises an error, or its row gets no prediction.
        options : ReadOptions
            Its `decimal` and `na` say how the values are spelled.

        Returns
        -------
        Scorer
            It holds all the nodes in this process, and needs no Spark.

        Raises
        ------
        InputError
            If a keyword's value is impossible.

        Examples
        --------
        >>> import mlh_spark as mlh
        >>> model = mlh.fit("tests/data/Pastes.csv", "strength ~ (1 | batch/cask)", "gaussian")
        >>> score = model.scorer().score({"batch": "A", "cask": "z"})
        >>> round(score.prediction, 1), score.depth
        (60.9, 1)
        """
        from mlh_spark.serving.scorer import Scorer

        conventions = Conventions(options.decimal or ".", options.na)
        predictor = Predictor(self.fitted, conventions, ScoringOptions(bad_rows, "", level, unseen))
        return Scorer(predictor, self.nodes.table(), held_values(self.fitted.encoding, set))

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        set: Mapping[str, Any] | None = None,
        unseen: str = "null",
        level: float = 0.95,
        prefix: str = "",
        overwrite: bool = False,
    ) -> dict[str, str]:
        """Write an ONNX graph whose outputs are `predict`'s columns, with NaN for null.

        Parameters
        ----------
        path : path
            Where to write. The name ends in `.onnx`.
        set : mapping, optional
            Columns to hold at one value. The graph has no input for them.
        unseen : {"null", "average", "fail"}
            As in `predict`. With "fail", one such row stops the run of its whole batch.
        level, prefix
            As in `predict`.
        overwrite : bool
            Replace an earlier file.

        Returns
        -------
        dict
            The type of each of the graph's inputs: "string" or "double".

        Raises
        ------
        InputError
            If the path is taken, the package `onnx` is absent, or ONNX cannot hold the model.
        """
        from mlh_spark.api.export import export_onnx

        options = ScoringOptions("fail", prefix, level, unseen)
        return export_onnx(self.nodes, os.fspath(path), options, set, overwrite)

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
        """Measure the predictions against observed responses.

        Parameters
        ----------
        data : path, or a pandas, polars, Arrow or Spark frame
            Rows with the response, best those that the fit did not see.
        splits : int, optional
            Also measure this many disjoint random parts of the rows, to show the noise.
        seed : int
            Chooses those parts.
        bad_rows : {"fail", "drop"}
            An impossible value raises an error, or its row is left out and counted.
        engine : {"auto", "local", "spark"}
            Where to run, as in `fit`.
        options : ReadOptions
            How to read text files.

        Returns
        -------
        Evaluation
            A dict with the keys of `mlh evaluate --json`: `log_loss`, a constant model's
            `baseline_log_loss`, `auc`, `calibration`, `rmse` and more. It prints as a report.

        Raises
        ------
        InputError
            If a column is absent, a value is impossible, or no row can be used.

        Examples
        --------
        >>> import mlh_spark as mlh, pandas as pd
        >>> rows = pd.read_csv("tests/data/sleepstudy.csv")
        >>> model = mlh.fit(rows[rows.Days < 8], "Reaction ~ Days + (Days | Subject)", "gaussian")
        >>> measures = model.evaluate(rows[rows.Days >= 8])
        >>> measures["rmse"] < measures["baseline_rmse"]
        True
        """
        frame = open_frame(data, engine=engine, options=options)
        evaluation = evaluate_frame(self.nodes, frame, splits, seed, bad_rows)
        warn(evaluation["warnings"])
        return evaluation

    def rank(
        self,
        candidates: Any,
        per: str | Sequence[str],
        top: int,
        *,
        set: Mapping[str, Any] | None = None,
        by: str = "mean",
        seed: int = 0,
        unseen: str = "fail",
        level: float = 0.95,
        bad_rows: str = "fail",
        prefix: str = "",
        engine: str = "auto",
        options: ReadOptions = ReadOptions(),
    ) -> Any:
        """Keep the best candidates of each group.

        Parameters
        ----------
        candidates : path, or a pandas, polars, Arrow or Spark frame
            Rows to score, as for `predict`.
        per : str or sequence of str
            The columns whose values form the groups.
        top : int
            How many rows to keep in each group.
        set : mapping, optional
            Columns to hold at one value, as in `{"position": 1}`. An absent column is added.
        by : {"mean", "upper", "thompson"}
            Order by the prediction, by the interval's upper end, or by a posterior draw.
        seed : int
            The seed of those draws.
        unseen : {"fail", "average", "null"}
            As in `predict`.
        level : float
            The interval's probability.
        bad_rows : {"fail", "drop"}
            An impossible value raises an error, or its row is left out. Rows with no prediction
            are counted in a logged warning.
        prefix : str
            Put before the names of the new columns.
        engine : {"auto", "local", "spark"}
            Where to run, as in `fit`.
        options : ReadOptions
            How to read text files.

        Returns
        -------
        frame
            The best rows with `predict`'s columns and a `rank` from 1, by group and rank.

        Raises
        ------
        InputError
            If `predict` would, if an argument is out of range, or if the frame is streaming.

        Examples
        --------
        >>> import mlh_spark as mlh
        >>> path = "tests/data/sleepstudy.csv"
        >>> model = mlh.fit(path, "Reaction ~ Days + (Days | Subject)", "gaussian")
        >>> model.rank(path, per="Days", top=1)["Subject"].tolist()[-1]
        '337'
        """
        if getattr(candidates, "isStreaming", False):
            raise InputError("a streaming frame cannot be ranked; rank each batch in foreachBatch")
        ranked, warnings = rank_frame(
            self.nodes,
            open_frame(candidates, engine=engine, options=options),
            [per] if isinstance(per, str) else list(per),
            top,
            values=set,
            by=by,
            seed=seed,
            options=ScoringOptions(bad_rows, prefix, level, unseen),
        )
        warn(warnings)
        # The rows are in a new order, so they must not take the index of a pandas frame.
        return same_kind(ranked, candidates.iloc[:0] if hasattr(candidates, "iloc") else candidates)

    def effects(self) -> Any:
        """The estimated effect of every node, on the scale of the link.

        Returns
        -------
        frame
            A row for each node and term: a pandas frame, or a Spark frame if the nodes are on
            Spark. `effect` is the node's departure from its parent, as in lme4's `ranef`, and
            `mean` adds its ancestors' effects. `effect_sd` and `sd` are their posterior sds.

        Examples
        --------
        >>> import mlh_spark as mlh
        >>> model = mlh.fit("tests/data/Pastes.csv", "strength ~ (1 | batch/cask)", "gaussian")
        >>> effects = model.effects()
        >>> effects[effects.depth == 1].nlargest(2, "effect")["batch"].tolist()
        ['H', 'A']
        """
        return same_kind(self.effects_frame(), "")

    def report(
        self,
        path: str | os.PathLike[str],
        data: Any = None,
        *,
        bad_rows: str = "fail",
        overwrite: bool = False,
    ) -> list[str]:
        """Write one self-contained HTML page of the estimates and their plots.

        Parameters
        ----------
        path : path
            Where to write. The name ends in `.html`.
        data : path, or a pandas, polars, Arrow or Spark frame, optional
            Rows with the response. They add the loss, a calibration plot and plots of residuals.
        bad_rows : {"fail", "drop"}
            An impossible value in `data` raises an error, or its row is left out.
        overwrite : bool
            Replace an earlier file.

        Returns
        -------
        list of str
            Any warnings about the rows of `data`.

        Raises
        ------
        InputError
            If the path is taken or is not an HTML file's, or if `evaluate` refuses the data.
        """
        from mlh_spark.api.diagnostics import residual_sample
        from mlh_spark.report.page import report_page

        path, frame = os.fspath(path), None if data is None else open_frame(data)
        store, inputs = store_for(path, self.nodes.spark), getattr(frame, "inputs", ())
        if not path.lower().endswith((".html", ".htm")):
            raise InputError(f"a report is an HTML page, so its name ends in .html, not {path!r}")
        check_target(store, path, overwrite, inputs)
        evaluation = None if frame is None else self.evaluate(frame, bad_rows=bad_rows)
        residuals = None if frame is None else residual_sample(self.nodes, frame)
        log.info("drawing the report")
        page = report_page(self.fitted, self.nodes.frame(), evaluation, residuals)
        with replacing(store, path, overwrite, inputs) as draft:
            store.write_bytes(draft, page.encode())
        return evaluation["warnings"] if evaluation else []

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as a folder of JSON and Parquet, which `load` opens on either engine.

        Parameters
        ----------
        path : path
            The folder, on this machine or at a URI.
        overwrite : bool
            Replace an earlier model. If the write fails, that model stays whole.

        Raises
        ------
        InputError
            If the path holds a model and `overwrite` is false, or holds anything else.
        """
        self.nodes.save(os.fspath(path), overwrite)

    def score(self, frame: Frame, bad_rows: str = "fail", prefix: str = "") -> Frame:
        """The lazy step of `predict`, for code that already holds an engine's frame.

        Parameters
        ----------
        frame : Frame
            The rows, opened on an engine.
        bad_rows, prefix : str
            As in `predict`.

        Returns
        -------
        Frame
            The rows with `predict`'s columns. Nothing is computed until it is read.
        """
        return ScoringJob(self.nodes, frame, ScoringOptions(bad_rows, prefix)).scored

    def check_rows(self, frame: Frame, bad_rows: str) -> list[str]:
        """Count the rows of an engine's frame that `score` cannot take.

        Parameters
        ----------
        frame : Frame
            The rows, opened on an engine.
        bad_rows : {"fail", "drop"}
            As in `predict`.

        Returns
        -------
        list of str
            With "drop", a warning for each kind of impossible value, with its count.

        Raises
        ------
        InputError
            With "fail", if any value is impossible.
        """
        return ScoringJob(self.nodes, frame, ScoringOptions(bad_rows)).check_rows()

    def effects_frame(self) -> Frame:
        """The lazy step of `effects`.

        Returns
        -------
        Frame
            The table of effects, on the engine that holds the nodes.
        """
        return self.nodes.frame().map(partial(effects, self.fitted), effects_schema(self.fitted))


def load(path: str | os.PathLike[str], *, spark: "SparkSession | None" = None) -> Model:
    """Open a saved model, or the current model of a registry.

    Parameters
    ----------
    path : path
        A folder written by `Model.save`, `mlh fit --out` or `mlh retrain`, by any release.
    spark : SparkSession, optional
        Read the path through this session's file systems, and keep the nodes on Spark.

    Returns
    -------
    Model
        A model that predicts as the saved one did.

    Raises
    ------
    InputError
        If the folder holds no model, a damaged one, or one from a later release.
    OSError
        If its storage is not available.

    Examples
    --------
    >>> import mlh_spark as mlh
    >>> model = mlh.fit("tests/data/Pastes.csv", "strength ~ (1 | batch/cask)", "gaussian")
    >>> model.save("pastes-model")
    >>> mlh.load("pastes-model").summary() == model.summary()
    True
    """
    path = os.fspath(path)
    store = store_for(path, spark)

    def opened() -> Model:
        stored = read_model(store, model_folder(store, path))
        return Model(NodeStore(stored.fitted, stored, spark or _session_for(path)))

    for _ in range(MOST_REPLACEMENTS):
        with suppress(ChangedMeanwhile):
            return opened()
    return opened()


def _session_for(path: str) -> "SparkSession | None":
    if not needs_hadoop(path):
        return None
    from mlh_spark.engines.spark.session import get_session

    return get_session()
