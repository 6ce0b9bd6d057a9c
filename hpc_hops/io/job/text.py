"""A job as the text of a job file that needs no other."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hpc_hops.io.job.document import job_document
from hpc_hops.model.job import Job
from hpc_hops.wording import printable


def job_text(job: Job, remarks: Iterable[str] = ()) -> str:
    """It reads back as the same job, to the last bit. The `remarks` stand above it as comments."""
    document, frequencies = job_document(job), job.spectrum.frequencies
    if len(frequencies) > 1 and np.array_equal(
        frequencies, np.linspace(frequencies[0], frequencies[-1], len(frequencies))
    ):
        del document["spectrum"]["frequencies"]
        document["spectrum"] |= {"range": frequencies[[0, -1]], "points": len(frequencies)}
    lines = [f"# {printable(remark)}".rstrip() for remark in remarks]
    for name, table in document.items():
        parts = {
            key: value for key, value in table.items() if isinstance(value, list) and isinstance(value[0], Mapping)
        }
        lines += ["", f"[{name}]", *key_lines({key: value for key, value in table.items() if key not in parts})]
        for kind, part in ((kind, part) for kind, listed in parts.items() for part in listed):
            lines += ["", f"[[{name}.{kind}]]", *key_lines(part)]
    return "\n".join(lines).lstrip() + "\n"


def key_lines(table: Mapping[str, Any]) -> list[str]:
    """As they stand below the table's heading."""
    return [f"{key} = {_value(np.asarray(value).tolist())}" for key, value in table.items()]


def _value(value: Any) -> str:
    """JSON spells numbers, flags, text and lists as TOML does."""
    if isinstance(value, list) and isinstance(value[0], list):
        return "[\n" + "".join(f"    {json.dumps(row)},\n" for row in value) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
