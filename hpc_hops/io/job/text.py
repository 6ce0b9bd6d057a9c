"""A job as the text of a job file that needs no other file."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import tomli_w

from hpc_hops.io.job.document import job_document
from hpc_hops.model.job import Job
from hpc_hops.wording import printable

# An array of numbers as tomli-w writes it, one to a line. No text can match, since its line breaks are escaped.
NUMBERS = re.compile(r"\[\n((?: +[-+.\deinfa]+,\n)+) *\]")


def job_text(job: Job, remarks: Iterable[str] = ()) -> str:
    """Return TOML that reads back as the same job, to the last bit. The `remarks` stand above it as comments."""
    document, frequencies = job_document(job), job.spectrum.frequencies
    even = np.linspace(frequencies[0], frequencies[-1], len(frequencies))
    if len(frequencies) > 1 and np.array_equal(frequencies, even):
        del document["spectrum"]["frequencies"]
        document["spectrum"] |= {"range": frequencies[[0, -1]], "points": len(frequencies)}
    comments = "".join(f"# {printable(remark)}".rstrip() + "\n" for remark in remarks)
    return f"{comments}\n{_as_toml(document)}".lstrip()


def key_lines(table: Mapping[str, Any]) -> list[str]:
    """Return the lines of a table's keys, as they stand below its heading."""
    return _as_toml(table).splitlines()


def _as_toml(table: Mapping[str, Any]) -> str:
    """Write a table with each innermost array of numbers, such as a row of a matrix, on one line."""
    return NUMBERS.sub(lambda found: f"[{' '.join(found[1].split()).rstrip(',')}]", tomli_w.dumps(_plain(table)))


def _plain(value: Any) -> Any:
    """Return tables of Python's own types, in which every array has become a list."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
