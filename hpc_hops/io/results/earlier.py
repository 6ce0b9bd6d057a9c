"""Which file a new result may replace, and which it must leave alone. Nothing here is collective."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from hpc_hops.errors import HopsError
from hpc_hops.io.job.document import fingerprint
from hpc_hops.io.job.load import read_tables
from hpc_hops.io.job.section import Origin
from hpc_hops.io.results.contents import ResultData
from hpc_hops.io.results.layout import open_result
from hpc_hops.io.results.stored_job import read_job
from hpc_hops.io.tables.text import HDF5_SIGNATURE
from hpc_hops.model.job import Job
from hpc_hops.runtime.storage.container import is_unchanged
from hpc_hops.runtime.storage.filesystem import PathLike, check_writable
from hpc_hops.runtime.storage.publish import Policy

QUALITY = {"not converged": -1, "converged": 1}  # Every other status counts as 0.


def check_result_path(path: PathLike, job: Job, inputs: Iterable[PathLike] = (), size: int = 0) -> None:
    """Raise InputError unless `size` bytes can be put at `path` without replacing a job file or an input."""
    job_files = [name for name in (job.source, path) if _is_job_file(name, job)]
    check_writable(path, [*job_files, *job.inputs, *inputs], size)


def holds_result_of(path: PathLike, job: Job) -> bool:
    """Whether `path` is a readable result file of this very job."""
    try:
        with open_result(path) as file:
            return fingerprint(read_tables(read_job(file), Origin(os.fspath(path), Path()))) == fingerprint(job)
    except HopsError:
        return False


def policy_for(new: ResultData, ending: str = "") -> Policy:
    """The rule by which a file in the way is kept as NAME.earlier-1.h5, unless the `new` result supersedes it.

    ".earlier-1" goes before the suffix of the name, or before a longer `ending`.
    """

    def spare_name(path: Path, number: int) -> str:
        end = ending if ending and path.name.endswith(ending) else path.suffix
        return f"{path.name.removesuffix(end)}.earlier-{number}{end}"

    return Policy(partial(_is_superseded, new=new), "held something else, which", spare_name)


def _is_job_file(name: PathLike, job: Job) -> bool:
    """The source of a job may be a result file instead, which can be replaced like any other result."""
    if name != job.source or not (os.path.isfile(name) and os.access(name, os.R_OK)):
        return os.path.realpath(name).endswith(".toml")
    with open(name, "rb") as stream:
        return stream.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE


def _is_superseded(path: Path, new: ResultData) -> bool:
    """Whether the file is an untouched result of the same job, and has nothing that the new result lacks."""
    if not (holds_result_of(path, new.job) and is_unchanged(path)):
        return False
    try:
        with open_result(path) as file:
            derivatives = file.get("derivatives", {}).items()
            return (
                QUALITY.get(new.status, 0) >= QUALITY.get(file.attrs["status"], 0)
                and all(set(group) <= set(new.derivatives.get(name, ())) for name, group in derivatives)
                and ("fit" not in file or new.fit is not None)
            )
    except HopsError:  # Another process has just moved it.
        return False
