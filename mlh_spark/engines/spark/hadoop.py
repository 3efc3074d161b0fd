"""Files behind Hadoop: HDFS, object stores, and whatever else the session can reach."""

import errno
import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any, cast

from py4j.protocol import Py4JJavaError
from pyspark.errors import IllegalArgumentException
from pyspark.sql import SparkSession

from mlh_spark.errors import InputError
from mlh_spark.io.outages import outage
from mlh_spark.io.store import S3_PREFIX, Entry, StatusQueries, sibling

log = logging.getLogger(__name__)

_ERRORS = {  # the first that matches
    "FileNotFoundException|UnknownStoreException": errno.ENOENT,
    "FileAlreadyExistsException|AlreadyBeingCreatedException": errno.EEXIST,
    "ParentNotDirectoryException|is not a directory": errno.ENOTDIR,
    "AccessControlException|AccessDeniedException|NoAuthWithAWSException": errno.EACCES,
    "QuotaExceededException": errno.EDQUOT,
    "ChecksumException|EOFException: Cannot seek": errno.EBADMSG,
}
_WRONG_URI = re.compile(
    "UnsupportedFileSystemException|ClassNotFoundException|NoClassDefFoundError|Incomplete HDFS URI"
    "|IllegalArgumentException(?!.*UnknownHost)|URISyntaxException|Empty Mount table|bucket is null"
)
_OBJECT_STORES = ("s3", "s3a", "s3n", "gs", "oss", "cosn", "obs")
_CREATE_ONCE_ANYWAY = ("gs",)
_CONDITIONAL = "fs.option.create.conditional.overwrite"


def has_connector(spark: SparkSession, scheme: str) -> bool:
    """Whether the session has the classes for URIs of this scheme."""
    jvm: Any = spark.sparkContext._jvm
    try:
        jvm.org.apache.hadoop.fs.FileSystem.getFileSystemClass(scheme, hadoop_settings(spark))
    except Py4JJavaError:
        return False
    return True


def hadoop_settings(spark: SparkSession) -> Any:
    """Hadoop's configuration, with what was set on the session."""
    return spark._jsparkSession.sessionState().newHadoopConf()


class HadoopStore(StatusQueries):
    """Implements `Store` on the file system of the path that it is made with."""

    direct = False

    def __init__(self, spark: SparkSession, path: str) -> None:
        self._jvm = cast(Any, spark.sparkContext._jvm)
        self._hadoop: Any = self._jvm.org.apache.hadoop
        self._new_path = self._hadoop.fs.Path
        self._conf = hadoop_settings(spark)
        # Only vendors' builds know `s3://`. Hadoop's own name for the same place is `s3a://`.
        self._s3_as_s3a = path.startswith(S3_PREFIX) and not has_connector(spark, "s3")
        try:
            self._fs = self._new_path(self._spelled(path)).getFileSystem(self._conf)
        except (Py4JJavaError, IllegalArgumentException) as error:
            raise _cannot_open(path, error) from None
        self._scheme = self._fs.getUri().getScheme()
        self.holds_objects = self._scheme in _OBJECT_STORES

    def join(self, path: str, *names: str) -> str:
        return "/".join([path.removesuffix("/"), *names])

    def resolve(self, path: str, *, follow_links: bool = True) -> str:
        return self._path(path).toString()

    def status(self, path: str) -> Entry | None:
        with suppress(FileNotFoundError, NotADirectoryError), _os_errors(path):
            return _entry(self._fs.getFileStatus(self._path(path)))
        return None

    def entries(self, path: str) -> Sequence[Entry]:
        with _os_errors(path):
            return sorted(map(_entry, self._fs.listStatus(self._path(path))))

    def files_below(self, path: str) -> Sequence[Entry]:
        start, found = len(self.resolve(path).rstrip("/")) + 1, []
        with _os_errors(path):
            files = self._fs.listFiles(self._path(path), True)
            while files.hasNext():
                file = files.next()
                name, modified = file.getPath().toString()[start:], file.getModificationTime()
                found.append(Entry(name, False, file.getLen(), modified * 10**6))
        return found

    def read_bytes(self, path: str, start: int = 0, length: int | None = None) -> bytes:
        with _os_errors(path), closing(self._fs.open(self._path(path))) as stream:
            stream.seek(start)
            return bytes(stream.readAllBytes() if length is None else stream.readNBytes(length))

    def download(self, path: str, local: str) -> None:
        """Copy a file or a folder to a new path on this machine."""
        with _os_errors(path):
            self._fs.copyToLocalFile(False, self._path(path), self._here(local), True)

    def upload(self, local: str, path: str) -> None:
        opened = self._jvm.java.io.FileInputStream(local)
        with closing(opened) as source, self._created(path) as target:
            source.transferTo(target)

    def write_bytes(self, path: str, content: bytes) -> None:
        if self.holds_objects:
            with self._created(path, overwrite=True) as target:
                target.write(bytearray(content))
            return
        draft = sibling(path, "new")
        try:
            self.concatenate(draft, content, [])
            self.rename(draft, path)
        except BaseException:
            with suppress(OSError):
                self.delete(draft)
            raise

    def create_exclusive(self, path: str, content: bytes = b"") -> bool:
        """An object store checks for the file and writes it in two requests, unless told not to."""
        if self.holds_objects and self._scheme not in _CREATE_ONCE_ANYWAY:
            if self._fs.hasPathCapability(self._path(path), _CONDITIONAL):
                return self._create_conditionally(path, content)
            log.warning(
                "two runs at once could both write %s, because this connector has no conditional "
                "writes (S3A has them from Hadoop 3.4.2); run one at a time",
                path,
            )
        try:
            self.concatenate(path, content, [])
        except FileExistsError:
            return False
        return True

    def concatenate(self, path: str, head: bytes, parts: Sequence[str]) -> None:
        with self._created(path) as target:
            target.write(bytearray(head))
            for part in parts:
                self._append(part, target)

    def delete(self, path: str) -> None:
        with _os_errors(path):
            if not self._fs.delete(self._path(path), True) and self.exists(path):
                raise OSError(f"cannot delete {path}")

    def make_dirs(self, path: str) -> None:
        with _os_errors(path):
            if not self._fs.mkdirs(self._path(path)):
                raise OSError(f"cannot make the folder {path}")

    def rename(self, source: str, target: str) -> None:
        if (old := self.status(target)) is not None:
            if old.is_dir or self.is_dir(source):
                raise FileExistsError(f"cannot move {source} to {target}, which exists")
            if self._replace_atomically(source, target):
                return
            self.size(source)  # raises before the old file goes, if there is no new one
            self.delete(target)
        with _os_errors(source):
            if not self._fs.rename(self._path(source), self._path(target)):
                self.size(source)
                raise OSError(f"cannot move {source} to {target}")

    def _spelled(self, path: str) -> str:
        return path.replace(S3_PREFIX, "s3a://", 1) if self._s3_as_s3a else path

    def _path(self, path: str) -> Any:
        """With the host, which `hdfs:///…` leaves out and some of Hadoop's calls need."""
        return self._fs.makeQualified(self._new_path(self._spelled(path)))

    def _here(self, local: str) -> Any:
        return self._new_path("file", None, os.path.abspath(local))

    @contextmanager
    def _created(self, path: str, overwrite: bool = False) -> Iterator[Any]:
        """Closing an object publishes it, so after a failure it is left open."""
        with _os_errors(path):
            stream = self._fs.create(self._path(path), overwrite)
            try:
                yield stream
            except BaseException:
                with suppress(Exception):
                    stream.abort() if self.holds_objects else stream.close()
                raise
            stream.close()

    def _append(self, path: str, target: Any) -> None:
        with closing(self._fs.open(self._path(path))) as source:
            source.transferTo(target)

    def _create_conditionally(self, path: str, content: bytes) -> bool:
        with _os_errors(path):
            try:
                builder = self._fs.createFile(self._path(path)).overwrite(True).recursive()
                stream = builder.must(_CONDITIONAL, "true").build()
                stream.write(bytearray(content))
                stream.close()
            except Py4JJavaError as error:
                lost = "RemoteFileChangedException|Status Code: 4(09|12)"
                if not re.search(lost, error.java_exception.toString()):
                    raise
                # The refusal may answer the retry of a request of ours that had succeeded.
                return bool(content) and self.exists(path) and self.read_bytes(path) == content
        return True

    def _replace_atomically(self, source: str, target: str) -> bool:
        """False if the file system lacks the newer of Hadoop's two interfaces, which can."""
        if self.holds_objects:  # its rename would delete the target first
            with self._created(target, overwrite=True) as stream:
                self._append(source, stream)
            self.delete(source)
            return True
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
        with _os_errors(target):
            context.rename(self._path(source), self._path(target), options)
        return True


def _entry(status: Any) -> Entry:
    modified = status.getModificationTime() * 10**6
    return Entry(status.getPath().getName(), status.isDirectory(), status.getLen(), modified)


def _cannot_open(path: str, error: Exception) -> Exception:
    java = isinstance(error, Py4JJavaError)
    text = error.java_exception.toString() if java else f"IllegalArgumentException: {error}"  # type: ignore[attr-defined]
    if not _WRONG_URI.search(text):
        return _os_error(path, text)
    hint = ""
    if "S3AFileSystem" in text:
        hint = "; add the package hadoop-aws to Spark, or write s3:// to go through Arrow"
    return InputError(f"Spark cannot open {path}: {text.splitlines()[0].split(': ', 1)[-1]}{hint}")


def _os_error(path: str, text: str) -> OSError:
    line = text.splitlines()[0]
    for pattern, number in _ERRORS.items():
        if re.search(pattern, line):
            return OSError(number, line)
    return outage(path, line)


@contextmanager
def _os_errors(path: str) -> Iterator[None]:
    try:
        yield
    except Py4JJavaError as error:
        raise _os_error(path, error.java_exception.toString()) from None
    except IllegalArgumentException as error:
        raise _cannot_open(path, error) from None
