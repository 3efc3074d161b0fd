"""`s3://` paths through Arrow's file system, with no JVM.

Credentials, the region and the endpoint come from the usual `AWS_…` variables and files.
"""

import logging
import os
import posixpath
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import pyarrow as pa
from pyarrow import fs

from mlh_spark.errors import InputError
from mlh_spark.io.outages import outage, s3_error
from mlh_spark.io.store import S3_PREFIX, Entry, StatusQueries

log = logging.getLogger(__name__)

COPY_BYTES = 5 << 30  # S3 copies no larger object in one request
_EXTRA = "install mlh-spark's extra `s3` (boto3)"


class S3Store(StatusQueries):
    """Implements `Store` on every bucket."""

    holds_objects = True
    direct = True

    def join(self, path: str, *names: str) -> str:
        return "/".join([path.rstrip("/"), *names])

    def resolve(self, path: str, *, follow_links: bool = True) -> str:
        return S3_PREFIX + _key(path)

    def status(self, path: str) -> Entry | None:
        with _requests(path) as s3:
            info = s3.get_file_info(_key(path))
        return None if info.type == fs.FileType.NotFound else _entry(info, info.base_name)

    def entries(self, path: str) -> Sequence[Entry]:
        with _requests(path) as s3:
            found = s3.get_file_info(fs.FileSelector(_key(path)))
        return sorted(_entry(info, info.base_name) for info in found)

    def files_below(self, path: str) -> Sequence[Entry]:
        with _requests(path) as s3:
            found = s3.get_file_info(fs.FileSelector(_key(path), recursive=True))
        start = len(_key(path)) + 1
        return [_entry(info, info.path[start:]) for info in found if info.is_file]

    def open(self, path: str) -> pa.NativeFile:
        """A file to read at any place. Each read is a request."""
        with _requests(path) as s3:
            return s3.open_input_file(_key(path))

    def read_bytes(self, path: str, start: int = 0, length: int | None = None) -> bytes:
        with self.open(path) as file, _requests(path):
            rest = max(file.size() - start, 0)
            return file.read_at(min(rest, length or rest), start) if rest and length != 0 else b""

    def write_bytes(self, path: str, content: bytes) -> None:
        with _requests(path) as s3, s3.open_output_stream(_key(path), compression=None) as file:
            file.write(content)

    def upload(self, local: str, path: str) -> None:
        with (
            open(local, "rb") as source,
            _requests(path) as s3,
            s3.open_output_stream(_key(path), compression=None) as target,
        ):
            shutil.copyfileobj(source, target, 8 << 20)

    def create_exclusive(self, path: str, content: bytes = b"") -> bool:
        """Arrow cannot make a write conditional, so this one request goes through boto3."""
        if self.exists(path):
            return False
        try:
            client = _boto_client(path)
        except ImportError:
            reason = f"Arrow cannot write to S3 conditionally; {_EXTRA}"
        else:
            if (created := self._put_if_absent(client, path, content)) is not None:
                return created
            reason = "this store has no conditional writes"
        log.warning("two runs at once could both write %s, because %s", path, reason)
        self.write_bytes(path, content)
        return True

    def concatenate(self, path: str, head: bytes, parts: Sequence[str]) -> None:
        with _requests(path) as s3, s3.open_output_stream(_key(path), compression=None) as target:
            target.write(head)
            for part in parts:
                with self.open(part) as source:
                    shutil.copyfileobj(source, target, 8 << 20)

    def delete(self, path: str) -> None:
        if (found := self.status(path)) is not None:
            with suppress(FileNotFoundError), _requests(path) as s3:
                (s3.delete_dir if found.is_dir else s3.delete_file)(_key(path))

    def make_dirs(self, path: str) -> None:
        with _requests(path) as s3:
            s3.create_dir(_key(path))

    def rename(self, source: str, target: str) -> None:
        """A copy, which appears whole, and then a deletion."""
        if self.is_dir(target) or (self.is_dir(source) and self.exists(target)):
            raise FileExistsError(f"cannot move {source} to {target}, which exists")
        if self.is_dir(source):
            for file in self.files_below(source):
                self._copy(self.join(source, file.name), self.join(target, file.name), file.size)
        else:
            self._copy(source, target, self.size(source))
        self.delete(source)

    def _copy(self, source: str, target: str, size: int) -> None:
        if size <= COPY_BYTES:
            with _requests(target) as s3:
                s3.copy_file(_key(source), _key(target))
            return
        try:
            client = _boto_client(target)
        except ImportError:
            raise InputError(f"{target} would be over {COPY_BYTES >> 30} GB; {_EXTRA}") from None
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            client.copy(_address(source), **_address(target))
        except (BotoCoreError, ClientError) as error:
            raise outage(target, error) from None

    def _put_if_absent(self, client: Any, path: str, content: bytes) -> bool | None:
        """None if the store does not know the condition."""
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            client.put_object(**_address(path), Body=content, IfNoneMatch="*")
        except ClientError as error:
            match error.response["ResponseMetadata"]["HTTPStatusCode"]:
                case 412:  # perhaps to the retry of a request of ours that had succeeded
                    return bool(content) and self.read_bytes(path) == content
                case 409:
                    return False
                case 501:
                    return None
                case 403:
                    raise PermissionError(f"cannot write {path}: {error}") from None
            raise outage(path, error) from None
        except BotoCoreError as error:
            raise outage(path, error) from None
        return True


def _key(path: str) -> str:
    """Arrow's name for a path: the bucket and the key."""
    key = posixpath.normpath(path.removeprefix(S3_PREFIX))
    if key.startswith(("/", ".")):
        raise InputError(f"{path} names no bucket; write s3://BUCKET/PATH")
    return key


def _address(path: str) -> dict[str, str]:
    bucket, _, key = _key(path).partition("/")
    return {"Bucket": bucket, "Key": key}


def _entry(info: fs.FileInfo, name: str) -> Entry:
    return Entry(name, not info.is_file, info.size or 0, info.mtime_ns or 0)


@contextmanager
def _requests(path: str) -> Iterator["fs.S3FileSystem"]:
    try:
        yield _file_system(_address(path)["Bucket"], _endpoint())
    except OSError as error:
        raise (s3_error(error, path) if type(error) is OSError else error) from None


def _endpoint() -> str | None:
    return os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL") or None


@cache
def _file_system(bucket: str, endpoint: str | None) -> "fs.S3FileSystem":
    if endpoint is None:
        return fs.S3FileSystem(region=fs.resolve_s3_region(bucket))
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION") or "us-east-1"
    return fs.S3FileSystem(endpoint_override=endpoint, region=region)


def _boto_client(path: str) -> Any:
    import boto3

    region = _file_system(_address(path)["Bucket"], _endpoint()).region
    return boto3.Session().client("s3", endpoint_url=_endpoint(), region_name=region)
