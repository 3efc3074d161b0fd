"""Telling a store that does not answer from a file that is wrong."""

import errno

from mlh_spark.errors import ChangedMeanwhile, StorageError

_NOT_THE_FILES_FAULT = {
    getattr(errno, name, None)
    for name in (
        *("EIO", "ESTALE", "ETIMEDOUT", "EAGAIN", "EMFILE", "ENFILE", "ENOMEM", "ENOTCONN"),
        *("ECONNREFUSED", "ECONNRESET", "ECONNABORTED", "EHOSTDOWN", "EHOSTUNREACH"),
        *("ENETDOWN", "ENETUNREACH", "EREMOTEIO"),
    )
} - {None}
_DENIED = ("ACCESS_DENIED", "INVALID_ACCESS_KEY_ID", "SIGNATURE_DOES_NOT_MATCH", "ExpiredToken")
_ABSENT = ("NO_SUCH_KEY", "NO_SUCH_BUCKET", "RESOURCE_NOT_FOUND", "Path does not exist")


def outage(path: str, cause: object) -> StorageError:
    """The error for a store that failed while `path` was in use."""
    text = " ".join(str(cause).split())[:300].rstrip(".")
    return StorageError(f"the storage of {path} is not available ({text}); retry later")


def changed_meanwhile(path: str) -> StorageError:
    """The error for a file that was listed, and then removed or rewritten by someone else."""
    return ChangedMeanwhile(f"{path} was removed or replaced while it was being read; retry")


def s3_error(error: OSError, path: str) -> OSError:
    """Arrow raises a plain `OSError` for whatever S3 answers; this is the specific one."""
    text = str(error)
    if isinstance(error, FileNotFoundError) or any(word in text for word in _ABSENT):
        return FileNotFoundError(errno.ENOENT, "No such file or directory", path)
    if any(word in text for word in _DENIED):
        return PermissionError(errno.EACCES, "Access denied; check the AWS credentials", path)
    if "Not a regular file" in text:
        return IsADirectoryError(errno.EISDIR, "Is a directory", path)
    return outage(path, error)


def raise_if_outage(error: BaseException, path: str) -> None:
    """Call this before blaming a file for an error that came while reading it."""
    if isinstance(error, StorageError):
        raise error
    if not isinstance(error, OSError):
        return
    if error.errno in _NOT_THE_FILES_FAULT:
        raise outage(path, error.strerror) from None
    if "AWS Error" in str(error):
        found = s3_error(error, path)
        raise (changed_meanwhile(path) if isinstance(found, FileNotFoundError) else found) from None
