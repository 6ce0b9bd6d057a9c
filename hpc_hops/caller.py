"""Issue Python warnings that point at the user's call of a public function."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Collection, Sequence
from types import FrameType

from hpc_hops.errors import ConvergenceWarning, FileWarning, JobWarning


def warn_caller(texts: Sequence[str], status: str = "", rank: int = 0, known: Collection[str] = ()) -> None:
    """Issue the texts as warnings, except for those `known` from an earlier call. Call this from a public function.

    If the status is "not converged", the last text is the reason for that, and is always issued. Nothing is issued
    if the package itself has called the public function, because commands and fits report in their own way.

    Only rank 0 prints. All ranks must call this, so that a filter that turns warnings into errors raises on all.
    """
    if _is_in_package(sys._getframe(2)):
        return
    formatwarning = warnings.formatwarning
    if rank > 0:
        warnings.formatwarning = lambda *_arguments, **_options: ""
    try:
        if status == "not converged":
            warnings.warn(" ".join(["The result is not converged.", *texts[-1:]]), ConvergenceWarning, stacklevel=3)
            texts = texts[:-1]
        for text in texts:
            if text not in known:
                warnings.warn(text, JobWarning, stacklevel=3)
    finally:
        warnings.formatwarning = formatwarning


def warn_about_file(text: str) -> None:
    """Issue a FileWarning from the one rank that handles the file, at any depth of calls.

    It is shown even if a filter would raise it, because raising would lose the work and leave other ranks waiting.
    """
    frame, depth = sys._getframe(), 1
    while frame.f_back and (_is_in_package(frame) or frame.f_globals.get("__name__") == "contextlib"):
        frame = frame.f_back
        depth += 1
    try:
        warnings.warn(text, FileWarning, stacklevel=depth)
    except FileWarning as warning:
        warnings.showwarning(warning, FileWarning, frame.f_code.co_filename, frame.f_lineno)


def _is_in_package(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] == "hpc_hops"
