"""A job from either file that holds one: a job file, or a result file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpc_hops.io.job.load import job_from_file, read_toml
from hpc_hops.io.job.overrides import Overrides
from hpc_hops.io.job.series import Series, checked_values, series_of
from hpc_hops.io.tables.text import HDF5_SIGNATURE, first_bytes
from hpc_hops.model.job import Job
from hpc_hops.model.limits import MAX_JOB_BYTES


def load_job(path: str | os.PathLike[str], overrides: Overrides = ()) -> Job:
    """Read and validate a job file, or the job inside a result file. Not collective.

    `overrides` are "key=value" as for --set, or a mapping such as {"bath.temperature": 300}. Bad input raises
    InputError; doubts about the input are in the job's `warnings`.
    """
    return job_from_file(Path(path), _tables, overrides)


def load_series(path: str | os.PathLike[str], overrides: Sequence[str], key: str, values: Sequence[str]) -> Series:
    """The jobs of a scan. The file need not have the key."""
    checked_values(key, values)
    job = job_from_file(Path(path), _tables, [*overrides, f"{key}={values[0]}"], keep=True)
    return series_of(job, key, values)


def _tables(path: Path) -> dict[str, Any]:
    if not first_bytes(path, MAX_JOB_BYTES).startswith(HDF5_SIGNATURE):
        return read_toml(path)
    from hpc_hops.io.results.stored_job import read_job_document

    return read_job_document(path)
