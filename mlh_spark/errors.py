"""The one error that users can cause."""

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
