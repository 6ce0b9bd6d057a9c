"""Checks of the arguments that several functions of the analysis take."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from hpc_hops.analysis.dissymmetry import FACTORS
from hpc_hops.errors import InputError
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.read import read_result
from hpc_hops.model.signals import shown_signals
from hpc_hops.runtime.storage.atomic import PathLike
from hpc_hops.wording import listed, shown


def as_result(source: ResultData | PathLike) -> ResultData:
    if isinstance(source, ResultData):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a Result or the path of a result file, not {shown(source)}.")
    return read_result(source)


def checked_signal(name: str) -> str:
    known = (*shown_signals(), *FACTORS)
    if str(name).lower() not in known:
        raise InputError(f"signal: {shown(name)} is not known. Choose {listed(known)}.")
    return name.lower()


def checked_signals(names: Sequence[str] | None) -> list[str]:
    return list(dict.fromkeys(map(checked_signal, [names] if names and isinstance(names, str) else names or ())))


def paths_among(*sources: object) -> list[PathLike]:
    """The files that an output must not overwrite. A fit's data may have moved with its result."""
    paths = [source for source in sources if isinstance(source, str | os.PathLike)]
    for result in (source for source in sources if isinstance(source, ResultData)):
        measured = [spectrum.source for spectrum in result.fit.spectra] if result.fit else []
        beside = [Path(result.job.source).with_name(Path(name).name) for name in measured if Path(name).name]
        paths += [result.job.source, *result.job.inputs, *measured, *beside]
    return list(paths)
