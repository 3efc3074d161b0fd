"""Text files on Spark, which only fetches their bytes: executors run the shared parser.

A large file whose lines are its records is fetched as lines, in parallel. Any other is fetched
whole by one task.
"""

import io
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from mlh_spark.arrays.arrow import gather, joined_bytes
from mlh_spark.engines.spark import bridge
from mlh_spark.engines.spark.errors import input_errors
from mlh_spark.engines.spark.scan_paths import read_exactly, without_host
from mlh_spark.engines.spark.tasks import Batches
from mlh_spark.errors import InputError
from mlh_spark.io.delimited import Delimited
from mlh_spark.io.fileset import Part
from mlh_spark.io.parquet import Parquet
from mlh_spark.io.text import read_chunks

SPLIT_BYTES = 32 << 20
WHOLE_BYTES = 1 << 30


class TextScan:
    def __init__(self, spark: SparkSession, parts: Mapping[str, Part]) -> None:
        self._spark = spark
        self._parts = {without_host(uri): part for uri, part in parts.items()}
        large = [uri for uri, part in parts.items() if _may_split(part)]
        broken = self._with_line_breaks_in_cells(large)
        self._by_line = [uri for uri in large if without_host(uri) not in broken]
        self._whole = sorted(parts.keys() - set(self._by_line))
        for uri in self._whole:
            if parts[uri].file.size > WHOLE_BYTES:
                raise InputError(
                    f"{parts[uri].file.path} is UTF-16 or has line breaks inside quotes, so Spark "
                    f"cannot divide it, and it is over {WHOLE_BYTES >> 30} GB; split it, save it "
                    "as Parquet, or use --engine local"
                )

    def scan(self, schema: pa.Schema) -> Iterator[DataFrame]:
        result = bridge.spark_schema(schema, T.StructType())
        if self._by_line:
            lines = self._lines(self._by_line).select(
                "_metadata.file_path", "_metadata.file_block_start", F.col("value").cast("binary")
            )
            yield bridge.map_batches(lines, partial(_parse_lines, self._parts, schema), result)
        if self._whole:
            reader = self._spark.read.format("binaryFile").option("recursiveFileLookup", "true")
            files = read_exactly(reader.load, self._whole)
            files = files.select("_metadata.file_path", "content")
            yield bridge.map_batches(files, partial(_parse_files, self._parts, schema), result)

    def _lines(self, uris: Sequence[str]) -> DataFrame:
        return read_exactly(partial(self._spark.read.text, recursiveFileLookup=True), uris)

    def _with_line_breaks_in_cells(self, uris: Sequence[str]) -> set[str]:
        """One pass inside the JVM, for lines that end within quotes."""
        by_delimiter: dict[str, list[str]] = {}
        for uri in uris:
            if isinstance(layout := self._parts[without_host(uri)].layout, Delimited):
                by_delimiter.setdefault(layout.delimiter, []).append(uri)
        broken: set[str] = set()
        for delimiter, group in by_delimiter.items():
            mark = rf"\x{ord(delimiter):02x}"
            inside = '(?:[^"]++|"")*+'
            open_cell = rf'^(?:(?:"{inside}"|(?!"))[^{mark}]*+{mark})*+"{inside}$'
            line = F.col("value")
            unclosed = self._lines(group).where(line.contains('"') & line.rlike(open_cell))
            with input_errors():
                rows = unclosed.select("_metadata.file_path").distinct().collect()
            broken.update(without_host(unquote(row[0])) for row in rows)
        return broken


def _may_split(part: Part) -> bool:
    assert not isinstance(part.layout, Parquet)
    spark_unpacks = part.file.path.endswith(".gz")
    return (
        part.file.size > SPLIT_BYTES
        and part.layout.encoding.keeps_line_ends
        and part.packed == spark_unpacks
    )


def _parse_files(
    parts: Mapping[str, Part], schema: pa.Schema, batches: Batches
) -> Iterator[pa.Table]:
    for batch in batches:
        for uri, content in zip(*batch.columns, strict=True):
            part = parts[without_host(unquote(uri.as_py()))]
            assert not isinstance(part.layout, Parquet)
            chunks = read_chunks(io.BytesIO(content.as_py()), part.file.path)
            yield from (piece() for piece in part.parse(chunks, schema, part.layout.skip))


def _parse_lines(
    parts: Mapping[str, Part], schema: pa.Schema, batches: Batches
) -> Iterator[pa.Table]:
    for (uri, start), runs in groupby(_runs(batches), itemgetter(0)):
        part = parts[without_host(unquote(uri))]
        assert not isinstance(part.layout, Parquet)
        skip = part.layout.skip if start == 0 else 0
        yield from (piece() for piece in part.parse(map(itemgetter(1), runs), schema, skip))


def _runs(batches: Batches) -> Iterator[tuple[tuple[str, int], bytes]]:
    """Consecutive lines of one split of one file, joined again."""
    for table in gather(batches):
        for batch in table.to_batches():
            uris, starts, lines = batch.columns
            changed = pc.or_(
                pc.not_equal(uris[1:], uris[:-1]), pc.not_equal(starts[1:], starts[:-1])
            )
            ends = [*(place + 1 for place in pc.indices_nonzero(changed).to_pylist()), len(lines)]
            ended = pc.binary_join_element_wise(lines, b"", b"\n")
            for first, end in zip([0, *ends], ends, strict=False):
                yield (uris[first].as_py(), starts[first].as_py()), joined_bytes(ended[first:end])
