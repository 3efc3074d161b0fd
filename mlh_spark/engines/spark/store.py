"""Files behind Hadoop: HDFS, object stores, and whatever else the session can reach."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, cast

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from mlh_spark.engines.spark.session import is_connect
from mlh_spark.errors import InputError
from mlh_spark.io.store import Entry, LocalStore, Store, is_remote, sibling

_ERRORS = {
    "FileNotFoundException": FileNotFoundError,
    "FileAlreadyExistsException": FileExistsError,
    "AlreadyBeingCreatedException": FileExistsError,
    "AccessControlException": PermissionError,
    "AccessDeniedException": PermissionError,
}


def store_of(spark: SparkSession, path: str) -> Store:
    if is_connect(spark):
        if is_remote(path):
            raise InputError(
                f"Spark Connect gives no access to the files at {path}; use a plain path that the "
                "server shares, or table:NAME, or run under spark-submit"
            )
        return LocalStore()
    default = spark.sparkContext._jsc.hadoopConfiguration().get("fs.defaultFS")
    if not is_remote(path) and (path.startswith("file:") or not is_remote(default)):
        return LocalStore()
    return HadoopStore(spark, path)


class HadoopStore:
    """Implements `Store` on the file system of the path that it is made with."""

    def __init__(self, spark: SparkSession, path: str) -> None:
        self._jvm = cast(Any, spark.sparkContext._jvm)
        self._hadoop: Any = self._jvm.org.apache.hadoop
        self._path = self._hadoop.fs.Path
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()
        try:
            self._fs = self._path(path).getFileSystem(self._conf)
        except Exception as error:
            cause = error.java_exception.getMessage() if isinstance(error, Py4JJavaError) else error
            raise InputError(f"Spark cannot open {path}: {cause}") from None

    def join(self, path: str, *names: str) -> str:
        return "/".join([path.removesuffix("/"), *names])

    def resolve(self, path: str, *, follow_links: bool = True) -> str:
        return self._fs.makeQualified(self._path(path)).toString()

    def exists(self, path: str) -> bool:
        with _os_errors():
            return self._fs.exists(self._path(path))

    def is_dir(self, path: str) -> bool:
        with _os_errors():
            return self._fs.isDirectory(self._path(path))

    def size(self, path: str) -> int:
        with _os_errors():
            return self._fs.getFileStatus(self._path(path)).getLen()

    def entries(self, path: str) -> Sequence[Entry]:
        with _os_errors():
            found = self._fs.listStatus(self._path(path))
        return sorted(Entry(s.getPath().getName(), s.isDirectory(), s.getLen()) for s in found)

    def list(self, path: str) -> Sequence[str]:
        return [entry.name for entry in self.entries(path)]

    def read_bytes(self, path: str, start: int = 0, length: int | None = None) -> bytes:
        with _os_errors(), closing(self._fs.open(self._path(path))) as stream:
            stream.seek(start)
            return bytes(stream.readAllBytes() if length is None else stream.readNBytes(length))

    def write_bytes(self, path: str, content: bytes) -> None:
        draft = sibling(path, "new")
        try:
            self.concatenate(draft, content, [])
            self.rename(draft, path)
        finally:
            self.delete(draft)

    def create_exclusive(self, path: str, content: bytes = b"") -> bool:
        try:
            self.concatenate(path, content, [])
        except FileExistsError:
            return False
        return True

    def concatenate(self, path: str, head: bytes, parts: Sequence[str]) -> None:
        with _os_errors(), closing(self._fs.create(self._path(path), False)) as target:
            target.write(bytearray(head))
            for part in parts:
                with closing(self._fs.open(self._path(part))) as source:
                    source.transferTo(target)

    def delete(self, path: str) -> None:
        with _os_errors():
            if self.exists(path) and not self._fs.delete(self._path(path), True):
                raise OSError(f"cannot delete {path}")

    def make_dirs(self, path: str) -> None:
        with _os_errors():
            if not self._fs.mkdirs(self._path(path)):
                raise OSError(f"cannot make the folder {path}")

    def rename(self, source: str, target: str) -> None:
        if not self.exists(source):
            raise FileNotFoundError(f"{source} does not exist")
        if self.exists(target):
            if self.is_dir(source) or self.is_dir(target):
                raise FileExistsError(f"cannot move {source} to {target}, which exists")
            if self._replace_atomically(source, target):
                return
            self.delete(target)
        with _os_errors():
            if not self._fs.rename(self._path(source), self._path(target)):
                raise OSError(f"cannot move {source} to {target}")

    def _replace_atomically(self, source: str, target: str) -> bool:
        """False if the file system lacks the newer of Hadoop's two interfaces, which can."""
        fs = self._hadoop.fs
        try:
            context = fs.FileContext.getFileContext(self._fs.getUri(), self._conf)
        except Py4JJavaError:
            return False
        rename = getattr(fs, "Options$Rename")
        options = self._jvm.java.lang.reflect.Array.newInstance(
            rename.OVERWRITE.getDeclaringClass(), 1
        )
        options[0] = rename.OVERWRITE
        with _os_errors():
            context.rename(self._path(source), self._path(target), options)
        return True


@contextmanager
def _os_errors() -> Iterator[None]:
    try:
        yield
    except Py4JJavaError as error:
        cause = error.java_exception
        text = cause.toString()
        kind = next((kind for name, kind in _ERRORS.items() if name in text), OSError)
        raise kind(text.splitlines()[0]) from None
