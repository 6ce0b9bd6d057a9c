"""The failures that users are meant to see, each with the exit code of the command line."""


class HopsError(Exception):
    """A failure with a message that is complete without a traceback."""

    exit_code = 1


class InputError(HopsError, ValueError):
    """Refused before any work. The message names the file, the place and the remedy."""

    exit_code = 2


class Stopped(HopsError):
    """The run ended early on request and left a checkpoint, from which `resume` continues."""

    exit_code = 75
