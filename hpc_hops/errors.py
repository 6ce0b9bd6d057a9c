"""The errors that users are meant to see, each with its exit code on the command line, and the warnings."""


class HopsError(Exception):
    """The base of the package's errors. Its message is complete without a traceback."""

    exit_code = 1


class InputError(HopsError, ValueError):
    """The input was refused before any work. The message names the file, the place and the remedy."""

    exit_code = 2


class Stopped(HopsError):
    """The run ended early on request and left a checkpoint, from which `resume` continues."""

    exit_code = 75


class HopsWarning(UserWarning):
    """The base of the package's warnings."""


class ConvergenceWarning(HopsWarning, RuntimeWarning):
    """A result has the status "not converged". The message says why, and what to change."""


class JobWarning(HopsWarning):
    """Something about a job or its result needs attention. The text is also among their `warnings`."""


class FileWarning(HopsWarning, RuntimeWarning):
    """A file was kept under another name, or could not be written as planned."""
