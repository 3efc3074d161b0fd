"""The one error that users can cause."""


class InputError(ValueError):
    """Bad usage or input. The message names the cause, and the command exits with status 2."""
