"""The stores that need no JVM: this machine's disk, and S3."""

import io
from typing import BinaryIO

import pyarrow as pa

from mlh_spark.errors import InputError
from mlh_spark.io.outages import changed_meanwhile
from mlh_spark.io.store import LocalStore, Store, is_remote, is_s3, local_path

_BUFFER_BYTES = 8 << 20


def direct_store(path: str) -> Store:
    """The store of a plain path, a `file:` URI or an `s3://` URI."""
    if is_s3(path):
        from mlh_spark.io.s3 import S3Store

        return S3Store()
    if is_remote(path):
        raise InputError(f"only Spark can write to {path}; add --engine spark")
    return LocalStore()


def arrow_source(path: str) -> str | pa.NativeFile:
    """What Arrow's readers take for a file."""
    if not is_s3(path):
        return local_path(path)
    from mlh_spark.io.s3 import S3Store

    return S3Store().open(path)


def open_stream(path: str) -> BinaryIO:
    """A file that was listed, to read from its start to its end."""
    try:
        source = arrow_source(path)
        if isinstance(source, str):
            return open(source, "rb")
    except FileNotFoundError:
        raise changed_meanwhile(path) from None
    return io.BufferedReader(source, min(_BUFFER_BYTES, source.size() + 1))
