"""Errors whose message is meant for the user."""


class PfcflowError(Exception):
    """Work could not be done, for the reason in the message."""


class InputError(PfcflowError, ValueError):
    """The input was refused, and nothing was written."""


def describe(error: BaseException) -> str:
    """One line that names the cause of an error of any type."""
    if isinstance(error, PfcflowError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"{type(error).__name__}: {error}"
