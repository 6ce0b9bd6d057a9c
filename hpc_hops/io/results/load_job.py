"""A job from either file that holds one: a job file, or a result file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpc_hops.io.job.load import read_toml, validated
from hpc_hops.io.job.overrides import Overrides, apply_overrides
from hpc_hops.io.job.scan import Scan, checked_values, scan_of
from hpc_hops.io.job.section import Origin
from hpc_hops.io.tables.text import HDF5_SIGNATURE, first_bytes
from hpc_hops.model.job import Job
from hpc_hops.model.limits import MAX_JOB_BYTES
from hpc_hops.runtime.memory import refusing_exhaustion


def load_job(path: str | os.PathLike[str], overrides: Overrides = ()) -> Job:
    """Read and validate a job file, or the job inside a result file. Not collective.

    `overrides` are "key=value" as for --set, or a mapping such as {"bath.temperature": 300}. Bad input raises
    InputError; input that looks like a mistake is noted in the job's `warnings`.
    """
    return _read(Path(path), overrides)


def load_scan(path: str | os.PathLike[str], overrides: Sequence[str], key: str, values: Sequence[str]) -> Scan:
    """Return the jobs of a scan, for which the file need not have the key."""
    checked_values(key, values)
    job = _read(Path(path), [*overrides, f"{key}={values[0]}"], keep=True)
    return scan_of(job, key, values)


def _read(path: Path, overrides: Overrides, keep: bool = False) -> Job:
    with refusing_exhaustion(str(path)):
        document = _tables(path)
        apply_overrides(document, overrides)
        return validated(document, Origin(str(path), path.parent, keep))


def _tables(path: Path) -> dict[str, Any]:
    if not first_bytes(path, MAX_JOB_BYTES).startswith(HDF5_SIGNATURE):
        return read_toml(path)
    from hpc_hops.io.results.stored_job import read_job_document

    return read_job_document(path)
