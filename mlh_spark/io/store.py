"""Files and folders: what every store can do, and this machine's disk."""

import errno
import os
import re
import shutil
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple, Protocol
from urllib.parse import unquote

from mlh_spark.io.outages import raise_if_outage

S3_PREFIX = "s3://"
_NO_SUCH_PATH = (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP, errno.EINVAL)


class Entry(NamedTuple):
    name: str
    is_dir: bool
    size: int
    modified: int = 0  # nanoseconds since 1970; 0 if unknown


class Store(Protocol):
    """A file system. A missing file raises `FileNotFoundError`, and an outage `StorageError`."""

    holds_objects: bool  # a file appears whole when it is closed, and a rename is a copy
    direct: bool  # Arrow's readers can open its files, with no JVM

    def join(self, path: str, *names: str) -> str: ...

    def resolve(self, path: str, *, follow_links: bool = True) -> str:
        """The absolute URI, unescaped as Spark reads it: equal for two spellings of one path."""

    def status(self, path: str) -> Entry | None:
        """None if there is nothing at the path."""

    def exists(self, path: str) -> bool: ...

    def is_dir(self, path: str) -> bool: ...

    def size(self, path: str) -> int: ...

    def entries(self, path: str) -> Sequence[Entry]:
        """What a folder holds, sorted by name."""

    def files_below(self, path: str) -> Sequence[Entry]:
        """The files at any depth, named by their paths below this one."""

    def list(self, path: str) -> Sequence[str]:
        """The sorted names in a folder."""

    def read_bytes(self, path: str, start: int = 0, length: int | None = None) -> bytes: ...

    def write_bytes(self, path: str, content: bytes) -> None:
        """Create or replace a whole file and its folders, atomically if the file system can."""

    def upload(self, local: str, path: str) -> None:
        """Copy a file of this machine to a new file."""

    def create_exclusive(self, path: str, content: bytes = b"") -> bool:
        """Create a file; False, with nothing changed, if it exists."""

    def concatenate(self, path: str, head: bytes, parts: Sequence[str]) -> None:
        """Write `head` and then each of the files `parts` to a new file, in bounded memory."""

    def delete(self, path: str) -> None:
        """Remove a file or a folder with all in it, if it exists."""

    def make_dirs(self, path: str) -> None: ...

    def rename(self, source: str, target: str) -> None:
        """Move a file or folder. A file replaces a file; any other existing target is an error."""


def is_remote(path: str) -> bool:
    """Whether this is a URI of another place than this machine's disk."""
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", path)) and not path.startswith("file:")


def is_s3(path: str) -> bool:
    """Whether this is a URI that Arrow can open. `s3a://` asks for Hadoop's connector."""
    return path.startswith(S3_PREFIX)


def local_path(path: str) -> str:
    """The operating system's name for a plain path, a `file://` URI, or Hadoop's `file:/path`."""
    if path.startswith("file://"):
        return unquote(path.removeprefix("file://").removeprefix("localhost"))
    return os.path.expanduser(path.removeprefix("file:")) or "."


def sibling(path: str, purpose: str) -> str:
    """A new name beside `path`, hidden from readers of the folder."""
    folder, slash, name = path.rstrip("/").rpartition("/")
    return f"{folder}{slash}.{name[:100]}.{purpose}-{os.urandom(6).hex()}"


class StatusQueries:
    """The part of `Store` that follows from `status` and `entries`."""

    def status(self, path: str) -> Entry | None:
        raise NotImplementedError

    def entries(self, path: str) -> Sequence[Entry]:
        raise NotImplementedError

    def exists(self, path: str) -> bool:
        return self.status(path) is not None

    def is_dir(self, path: str) -> bool:
        return (found := self.status(path)) is not None and found.is_dir

    def size(self, path: str) -> int:
        if (found := self.status(path)) is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
        return found.size

    def list(self, path: str) -> Sequence[str]:
        return [entry.name for entry in self.entries(path)]


class LocalStore(StatusQueries):
    """This machine's files."""

    holds_objects = False
    direct = True

    def join(self, path: str, *names: str) -> str:
        return os.path.join(local_path(path), *names)

    def resolve(self, path: str, *, follow_links: bool = True) -> str:
        absolute = os.path.realpath if follow_links else os.path.abspath
        return "file:" + absolute(local_path(path))

    def status(self, path: str) -> Entry | None:
        try:
            with _mount_outages(path):
                return _entry(os.path.basename(path), os.stat(local_path(path)))
        except ValueError:  # a null byte
            return None
        except OSError as error:
            if error.errno in _NO_SUCH_PATH:
                return None
            raise

    def entries(self, path: str) -> Sequence[Entry]:
        found = []
        for name in self.list(path):
            file = os.path.join(local_path(path), name)
            try:
                with _mount_outages(path):
                    found.append(_entry(name, os.stat(file)))
            except FileNotFoundError:  # gone by now, or a broken link such as an editor's lock
                if os.path.islink(file) and not name.startswith((".", "_")):
                    raise
        return found

    def files_below(self, path: str) -> Sequence[Entry]:
        found = []
        for entry in self.entries(path):
            inner = self.files_below(self.join(path, entry.name)) if entry.is_dir else None
            named = (file._replace(name=f"{entry.name}/{file.name}") for file in inner or ())
            found += [entry] if inner is None else list(named)
        return found

    def list(self, path: str) -> Sequence[str]:
        with _mount_outages(path):
            return sorted(os.listdir(local_path(path)))

    def read_bytes(self, path: str, start: int = 0, length: int | None = None) -> bytes:
        with _mount_outages(path), open(local_path(path), "rb") as file:
            file.seek(start)
            return file.read(length)

    def write_bytes(self, path: str, content: bytes) -> None:
        with self._drafted(path, content) as draft:
            os.replace(draft, local_path(path))

    def upload(self, local: str, path: str) -> None:
        self.concatenate(path, b"", [local])

    def create_exclusive(self, path: str, content: bytes = b"") -> bool:
        try:
            with self._drafted(path, content) as draft:
                try:
                    os.link(draft, local_path(path))  # appears with all its content
                except OSError:  # it exists, or the file system has no hard links
                    with _new_file(local_path(path)) as file:
                        file.write(content)
        except FileExistsError:
            if self.exists(path):
                return False
            raise
        return True

    def concatenate(self, path: str, head: bytes, parts: Sequence[str]) -> None:
        with _new_file(local_path(path)) as file:
            file.write(head)
            for part in parts:
                with open(local_path(part), "rb") as source:
                    shutil.copyfileobj(source, file)

    def delete(self, path: str) -> None:
        path = local_path(path)
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        elif os.path.lexists(path):
            os.remove(path)

    def make_dirs(self, path: str) -> None:
        os.makedirs(local_path(path), exist_ok=True)

    def rename(self, source: str, target: str) -> None:
        if self.is_dir(target) or (self.is_dir(source) and self.exists(target)):
            raise FileExistsError(f"cannot move {source} to {target}, which exists")
        os.replace(local_path(source), local_path(target))

    @contextmanager
    def _drafted(self, path: str, content: bytes) -> Iterator[str]:
        draft = sibling(local_path(path), "new")
        try:
            with _new_file(draft) as file:
                file.write(content)
            yield draft
        finally:
            self.delete(draft)


def _entry(name: str, status: os.stat_result) -> Entry:
    return Entry(name, stat.S_ISDIR(status.st_mode), status.st_size, status.st_mtime_ns)


@contextmanager
def _mount_outages(path: str) -> Iterator[None]:
    """A disk may be a network's."""
    try:
        yield
    except OSError as error:
        raise_if_outage(error, path)
        raise


@contextmanager
def _new_file(path: str) -> Iterator[BinaryIO]:
    os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    with open(path, "xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
