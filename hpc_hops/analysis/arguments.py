"""Checks of the arguments that several functions of the analysis take."""

from __future__ import annotations

import os
from collections.abc import Sequence

from hpc_hops.aggregate.signals import shown_signals
from hpc_hops.analysis.dissymmetry import FACTORS
from hpc_hops.errors import InputError
from hpc_hops.model.wording import listed, shown
from hpc_hops.results.atomic import PathLike
from hpc_hops.results.read import load_result
from hpc_hops.results.result import Result


def as_result(source: Result | PathLike) -> Result:
    if isinstance(source, Result):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a Result or the path of a result file, not {shown(source)}.")
    return load_result(source)


def checked_signal(name: str) -> str:
    known = (*shown_signals(), *FACTORS)
    if str(name).lower() not in known:
        raise InputError(f"signal: {shown(name)} is not known. Choose {listed(known)}.")
    return name.lower()


def checked_signals(names: Sequence[str] | None) -> list[str]:
    return list(dict.fromkeys(map(checked_signal, [names] if names and isinstance(names, str) else names or ())))


def paths_among(*sources: object) -> list[PathLike]:
    """The files that an output must not overwrite."""
    named = (source.job.source if isinstance(source, Result) else source for source in sources)
    return [source for source in named if isinstance(source, str | os.PathLike)]
