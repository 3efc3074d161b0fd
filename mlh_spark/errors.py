"""The errors that users can cause, and the one that their storage can."""

from mlh_spark.messages import present_caller, worded


class InputError(ValueError):
    """Bad usage or input. The message names the cause, and the command exits with status 2.

    Its advice names a flag on the command line, and the keyword in Python.
    """

    _from_estimator = False

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        self._from_estimator = present_caller() == "estimator"

    def __str__(self) -> str:
        return worded(super().__str__(), "estimator" if self._from_estimator else None)


class StorageError(OSError):
    """A store did not answer, or its files changed in mid-read. The command exits with status 1.

    Nothing is wrong with the input, so the same run can be tried again.
    """


class ChangedMeanwhile(StorageError):
    """Another writer removed or replaced a file between its listing and its reading."""


class NotShared(InputError):
    """Spark's executors do not see the driver's disk. The files on it may well be whole."""
