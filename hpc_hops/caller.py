"""Python warnings for whoever has called a public function."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Collection, Sequence
from types import FrameType

from hpc_hops.errors import ConvergenceWarning, FileWarning, JobWarning


def warn_caller(texts: Sequence[str], status: str = "", rank: int = 0, known: Collection[str] = ()) -> None:
    """Call this directly from a public function. If the status is "not converged", the last text is the reason.
    The other texts are left out if they are `known` from an earlier call.

    Nothing is issued if the package itself has called that function: a command prints these texts in its own way, and
    a fit judges its many evaluations by itself.

    All ranks must call this at the same point, so that a filter that turns warnings into errors raises on all of them
    and leaves none waiting. Only rank 0 prints.
    """
    if _is_ours(sys._getframe(2)):
        return
    formatted = warnings.formatwarning
    if rank:
        warnings.formatwarning = lambda *_warning, **_more: ""
    try:
        if status == "not converged":
            warnings.warn(" ".join(["The result is not converged.", *texts[-1:]]), ConvergenceWarning, stacklevel=3)
        for text in texts[: -1 if status == "not converged" else None]:
            if text not in known:
                warnings.warn(text, JobWarning, stacklevel=3)
    finally:
        warnings.formatwarning = formatted


def warn_about_file(text: str) -> None:
    """From the one rank that handles the file, at any depth of the work.

    It is shown even where the filters would raise it, because that would lose the work and leave other ranks waiting.
    """
    frame, level = sys._getframe(), 1
    while frame.f_back and (_is_ours(frame) or frame.f_globals.get("__name__") == "contextlib"):
        frame, level = frame.f_back, level + 1
    try:
        warnings.warn(text, FileWarning, stacklevel=level)
    except FileWarning as warning:
        warnings.showwarning(warning, FileWarning, frame.f_code.co_filename, frame.f_lineno)


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] == "hpc_hops"
