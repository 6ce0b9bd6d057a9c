"""Numerically exact linear spectra of molecular aggregates.

Importing the package starts neither MPI nor PETSc: each public name is loaded when it is first used.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "HopsError": "errors",
    "InputError": "errors",
    "Stopped": "errors",
    "HopsWarning": "errors",
    "ConvergenceWarning": "errors",
    "JobWarning": "errors",
    "FileWarning": "errors",
    "Job": "model.job",
    "load_job": "io.results.load_job",
    "make_job": "io.job.load",
    "run": "workflows.run",
    "scan": "workflows.scan",
    "prepare": "workflows.prepare",
    "PreparedModel": "workflows.prepare",
    "fit": "workflows.fit",
    "resonances": "workflows.resonances",
    "Result": "result",
    "load_result": "result",
    "compare": "analysis.compare",
    "export": "analysis.export",
    "lines": "analysis.lines",
    "plot": "plotting.spectra",
    "transform": "workflows.transform",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpc_hops' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hpc_hops.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
