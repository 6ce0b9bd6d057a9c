"""The errors that users are meant to see, each with its exit code on the command line, and the warnings."""


class HopsError(Exception):
    """The base of the package's errors. Its message is complete without a traceback."""

    exit_code = 1


class InputError(HopsError, ValueError):
    """A `ValueError` for input that is refused before any work. It names the file, the place and the remedy."""

    exit_code = 2


class Stopped(HopsError):
    """The run ended early on request and left a checkpoint, from which `resume` continues."""

    exit_code = 75


class HopsWarning(UserWarning):
    """The base of the package's warnings."""


class ConvergenceWarning(HopsWarning, RuntimeWarning):
    """A result has the status "not converged". The message says why, and what to change.

    Every function that computes a result issues it, as do `load_result` and `export`. If a filter turns it into an
    error, it is raised on all ranks, and only after the result file has been written.
    """


class JobWarning(HopsWarning):
    """Something about a job or its result needs attention. The text is also among their `warnings`.

    The functions that compute issue it, as do `compare`, `lines` and `plot`.
    """


class FileWarning(HopsWarning, RuntimeWarning):
    """A file was kept under another name, or could not be written as planned.

    It is shown but never raised, even if a filter turns warnings into errors, because that would lose the work.
    """
