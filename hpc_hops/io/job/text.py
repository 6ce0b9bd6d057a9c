"""A job as the text of a job file that needs no other file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import tomli_w

from hpc_hops.io.job.document import job_document, plain
from hpc_hops.model.job import Job
from hpc_hops.wording import printable


def job_text(job: Job, remarks: Iterable[str] = ()) -> str:
    """Return TOML that reads back as the same job, to the last bit. The `remarks` stand above it as comments."""
    document, frequencies = job_document(job), job.spectrum.frequencies
    even = np.linspace(frequencies[0], frequencies[-1], len(frequencies))
    if len(frequencies) > 1 and np.array_equal(frequencies, even):
        del document["spectrum"]["frequencies"]
        document["spectrum"] |= {"range": frequencies[[0, -1]], "points": len(frequencies)}
    comments = "".join(f"# {printable(remark)}".rstrip() + "\n" for remark in remarks)
    return f"{comments}\n{tomli_w.dumps(plain(document))}".lstrip()


def key_lines(table: Mapping[str, Any]) -> list[str]:
    """Return the lines of a table's keys, as they stand below its heading."""
    return tomli_w.dumps(plain(table)).splitlines()
