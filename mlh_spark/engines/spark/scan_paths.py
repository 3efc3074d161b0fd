"""Handing Spark's readers exactly the files that were listed."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from pyspark.sql import DataFrame

from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.errors import missing_file
from mlh_spark.io.store import is_remote

_LISTED_ON_DRIVER = 32  # Spark's default; tasks look for more paths than this


def read_exactly(read: Callable[[list[str]], DataFrame], uris: Sequence[str]) -> DataFrame:
    """`read` takes paths, as `spark.read.parquet` does."""
    df = read(bridge.literal_paths(uris))
    # A task that does not find a path leaves it out, with no error.
    if len(uris) > _LISTED_ON_DRIVER and _file_count(df) < len(uris):
        found = set(map(without_host, map(unquote, df.inputFiles())))
        raise missing_file(next(uri for uri in uris if without_host(uri) not in found))
    return df


def read_by_folders(read: Callable[[list[str]], DataFrame], uris: Sequence[str]) -> DataFrame:
    """The same, in fewer requests where the files are all that their folders hold."""
    folders = sorted({uri.rpartition("/")[0] for uri in uris})
    if is_remote(uris[0]) and 2 * len(folders) <= len(uris):
        with suppress(Exception):  # other things in the folders can upset Spark's own listing
            df = read(bridge.literal_paths(folders))
            if _file_count(df) == len(uris) and set(map(unquote, df.inputFiles())) == set(uris):
                return df
    return read_exactly(read, uris)


def _file_count(df: Any) -> int:
    return len(df._jdf.inputFiles() if "_jdf" in vars(df) else df.inputFiles())


def without_host(uri: str) -> str:
    """The path alone, since Spark respells the scheme and the host."""
    return re.sub(r"^[^/]*(//[^/]*)?", "", uri)
