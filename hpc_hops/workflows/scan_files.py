"""The files of a scan: NAME-VALUE.h5 for each value. Nothing here is collective."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from hpc_hops.errors import InputError
from hpc_hops.io.job.entries import split_path
from hpc_hops.io.job.scan import Scan
from hpc_hops.io.job.schema import TABLES
from hpc_hops.io.results.earlier import check_result_path, holds_result_of
from hpc_hops.model.job import Job
from hpc_hops.result import Result, load_result
from hpc_hops.runtime.storage.filesystem import PathLike, write_failure

SUFFIXES = (".h5", ".hdf5")
LONGEST = 40  # Letters of a value or a key in a name.


@dataclass(frozen=True)
class Files:
    """Each result's path is `start` with one of the `endings`."""

    start: str
    endings: tuple[str, ...]

    @cached_property
    def paths(self) -> list[Path]:
        return [Path(self.start + ending) for ending in self.endings]


def files_of(series: Scan, output: PathLike, make: bool = True) -> Files:
    """`output` is NAME.h5, or a folder, which is made unless not to `make`. There NAME is the job's, with the key."""
    given = Path(output)
    if given.suffix.lower() in SUFFIXES and not given.is_dir():
        start, suffix = given.with_suffix(""), given.suffix
    else:
        names, place = split_path(series.key)
        key = ".".join([*names[names[0] in TABLES and len(names) > 1 :], *map(str, place)])
        start, suffix = given / f"{Path(series.base.source).stem}-{_plain(key)}", SUFFIXES[0]
        if not make and not given.exists():
            return Files(os.fspath(start), _endings(series, suffix))
        try:
            given.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            raise InputError(
                f"{output} is no folder. Give a folder for the results, or a name that ends in .h5."
            ) from None
        except OSError as error:
            raise InputError(str(write_failure(output, error))) from None
    files = Files(os.fspath(start), _endings(series, suffix))
    for path in files.paths:
        check_result_path(path, series.base)
    return files


def finished(path: Path, job: Job) -> Result | None:
    """The job's result, if it lies there."""
    return replace(load_result(path), job=job) if holds_result_of(path, job) else None


def _endings(series: Scan, suffix: str) -> tuple[str, ...]:
    """The values are counted instead if their names would not differ, in any letter case."""
    names = list(map(_plain, series.texts))
    if not all(names) or len({name.lower() for name in names}) < len(names):
        names = [f"{number:0{len(str(len(names)))}}" for number in range(1, len(names) + 1)]
    return tuple(f"-{name}{suffix}" for name in names)


def _plain(text: str) -> str:
    """With nothing that a shell or a file system would take for its own."""
    return re.sub(r"[^A-Za-z0-9_.+-]+", "_", text).strip("_")[:LONGEST]
