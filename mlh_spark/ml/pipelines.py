"""Replacing a saved pipeline without Spark's `overwrite()`, which deletes the old one first."""

import os
from contextlib import suppress
from typing import Any

from mlh_spark.engines.sources import store_for
from mlh_spark.errors import InputError
from mlh_spark.io.replacing import move_over
from mlh_spark.io.store import Store, sibling
from mlh_spark.ml.persistence import METADATA, as_spark_reads


def replace_pipeline(pipeline: Any, path: str | os.PathLike[str]) -> None:
    """Save a pipeline beside `path`, load it back, and only then move it there.

    Parameters
    ----------
    pipeline : PipelineModel, Pipeline or CrossValidatorModel
        Anything that `pyspark.ml` can save and load.
    path : path
        Its folder, which need not exist. A plain path means what it does to Spark's writers.

    Raises
    ------
    InputError
        If the folder holds something that `pyspark.ml` did not save, or if it exists on an object
        store, which cannot exchange two folders at once.

    Examples
    --------
    >>> import pandas as pd
    >>> from os.path import abspath
    >>> from pyspark.ml import Pipeline
    >>> from mlh_spark.ml import MultilevelRegression, replace_pipeline
    >>> df = spark.createDataFrame(pd.read_csv("tests/data/Pastes.csv"))
    >>> stage = MultilevelRegression(formula="strength ~ (1 | batch)", family="gaussian")
    >>> replace_pipeline(Pipeline(stages=[stage]).fit(df), abspath("pastes-pipeline"))
    """
    writer, path = pipeline.write(), os.fspath(path)
    spark = writer.sparkSession
    store = store_for(place := as_spark_reads(spark, path), spark)
    target = store.resolve(place)
    if store.exists(target):
        _check_replaceable(store, target, path)
    elif store.holds_objects:  # there is nothing to lose, and a move would copy every file
        writer.save(target)
        type(pipeline).load(target)
        return
    draft = sibling(target, "new")
    try:
        writer.save(draft)
        type(pipeline).load(draft)
        move_over(store, draft, target)
    finally:
        with suppress(OSError):
            store.delete(draft)


def _check_replaceable(store: Store, target: str, path: str) -> None:
    metadata = store.join(target, METADATA[0])
    names = store.list(metadata) if store.is_dir(metadata) else ()
    if not any(name.startswith(METADATA[1]) for name in names):
        raise InputError(f"{path} holds something other than a pipeline; choose another path")
    if store.holds_objects:
        raise InputError(f"an object store cannot replace {path} at once; choose a new path")
