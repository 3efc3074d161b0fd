"""Standard error under spark-submit."""

import os
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mlh_spark.engines.spark.session import under_spark_submit


@contextmanager
def own_stderr() -> Iterator[None]:
    """Send this process's standard error to the launcher's.

    spark-submit merges it into standard output, where progress would spoil a JSON result.
    """
    if not under_spark_submit():
        yield
        return
    from pyspark import SparkContext  # which pyspark-client lacks

    SparkContext._ensure_initialized()
    jvm: Any = SparkContext._jvm
    merged = os.dup(2)
    reading, writing = os.pipe()
    os.dup2(writing, 2)
    os.close(writing)
    pump = threading.Thread(target=_forward, args=(reading, jvm.java.lang.System.err), daemon=True)
    pump.start()
    try:
        yield
    except Exception:
        traceback.print_exc()
        sys.exit(1)
    finally:
        sys.stderr.flush()
        os.dup2(merged, 2)
        os.close(merged)
        pump.join(timeout=5)


def _forward(pipe: int, stream: Any) -> None:
    while chunk := os.read(pipe, 1 << 16):
        stream.write(bytearray(chunk), 0, len(chunk))
        stream.flush()
    os.close(pipe)
