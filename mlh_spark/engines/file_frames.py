"""Which files a frame reads, and a frame of only some of them. No file is opened here."""

from collections.abc import Sequence
from dataclasses import replace

from mlh_spark.encoding.frame import Frame
from mlh_spark.engines.local.frame import LocalFiles
from mlh_spark.engines.sources import session_of
from mlh_spark.io.fileset import FileSet
from mlh_spark.io.listing import DataFile


def file_set(frame: Frame) -> FileSet | None:
    """None unless the frame was opened from a path."""
    return getattr(frame, "_files", None)


def with_files(frame: Frame, files: Sequence[DataFile]) -> Frame:
    """A frame that was opened from a path, with only these of its files."""
    whole, spark = file_set(frame), session_of(frame)
    assert whole is not None
    if spark is None:
        return LocalFiles(replace(whole, files=files))

    from mlh_spark.engines.spark.files import SparkFiles

    return SparkFiles(spark, replace(whole, files=files))


def describe_contents(frame: Frame) -> list[object] | None:
    """JSON values that change whenever the frame's rows may; None where that cannot be known."""
    if (files := file_set(frame)) is not None:
        return [describe_reading(files), *map(describe_file, files.files)]
    if session_of(frame) is None:
        return None

    from mlh_spark.engines.spark.table_files import describe_partitions

    return describe_partitions(frame)


def describe_reading(files: FileSet) -> list[str]:
    """What decides the rows besides the files' contents. A table's log can rename columns."""
    tables = dict.fromkeys(file.table for file in files.files if file.table)
    return [
        files.store.resolve(files.path),
        repr(files.options),
        *(repr(t.columns) for t in tables),
    ]


def describe_file(file: DataFile) -> tuple[str, int, int]:
    return file.path, file.size, file.modified
